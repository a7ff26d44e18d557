//! `guira capture`.

use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::json;
use tracing::info;

use super::Control;
use crate::capture::{WriteError, Writer, writer};
use crate::cli::options::stop_on_signal;
use crate::cli::output::{Failure, Output, Result};
use crate::mgmt::protocol::{Chunk, Direction, Request};
use crate::report::units::{count, counted};

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// The port to record
    #[arg(long, short)]
    port: String,
    /// The pcap file to write; - is standard output
    #[arg(long, short, value_name = "FILE")]
    write: PathBuf,
    /// Stop after this many frames
    #[arg(long, short, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Frames that come in by the port, those that go out, or both
    #[arg(long, value_enum, default_value_t)]
    direction: Direction,
    #[command(flatten)]
    control: Control,
}

/// Returns the next chunk's records, or `None` once the switch has closed, or after a signal.
fn next_chunk(stream: &mut BufReader<UnixStream>, stop: &AtomicBool) -> Option<(Chunk, Vec<u8>)> {
    let is_silence = |error: &std::io::Error| {
        matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
    };
    let mut line = Vec::new();
    let mut records = Vec::new();
    while !stop.load(Ordering::Relaxed)
        && stream
            .read_until(b'\n', &mut line)
            .is_err_and(|error| is_silence(&error))
    {}
    let chunk: Chunk = serde_json::from_slice(&line).ok()?;
    let mut body = stream.take(chunk.bytes as u64);
    while body
        .read_to_end(&mut records)
        .is_err_and(|error| is_silence(&error))
        && !stop.load(Ordering::Relaxed)
    {}
    Some((chunk, records))
}

pub(in crate::cli) fn run(arguments: Arguments, output: Output) -> Result {
    let Arguments {
        port,
        write,
        count: limit,
        direction,
        control,
    } = arguments;
    if output.json && write.as_os_str() == "-" {
        return Err(Failure::usage(
            "--json and -w - both need standard output; write the capture to a file",
        ));
    }
    let (_, mut stream): (serde_json::Value, _) = control.client().open(&Request::Capture {
        port: port.clone(),
        direction,
    })?;
    stream
        .get_ref()
        .set_read_timeout(Some(Duration::from_millis(200)))?;
    let mut file = Writer::create(&write).map_err(crate::cli::generate::failure)?;
    // Opening a named pipe waits for its reader, which a signal must end.
    let stop = stop_on_signal()?;
    info!(label = "capturing", "port {port}; Ctrl-C ends it");

    let limit = limit.unwrap_or(u64::MAX);
    let (mut frames, mut missed) = (0, 0);
    while frames < limit
        && let Some((chunk, records)) = next_chunk(&mut stream, &stop)
    {
        missed += chunk.missed;
        let written = writer::decode(&records).zip(frames..limit).try_for_each(
            |((time, wire_len, data), _)| {
                frames += 1;
                file.write(time, wire_len, data)
            },
        );
        match written.and_then(|()| file.flush()) {
            // Closing Wireshark, or `tcpdump -c`, is how such a capture ends.
            Err(WriteError::ClosedPipe(_)) => break,
            other => other?,
        }
    }
    info!(
        label = "captured",
        "{}; {} missed because the reader was slow",
        counted(frames, "frame"),
        count(missed)
    );
    output.result(&json!({"frames": frames, "missed": missed}), "")
}
