//! `guira replay --to`: captures as ports beside live ones.

use super::{Feeding, Setting};
use crate::cli::output::Result;
use crate::cli::switch::number_within;
use crate::config::Config;
use crate::control::{Options, Running};
use crate::frame::PortId;
use crate::port::Notes;
use crate::port::fan_out::fan_out;
use crate::port::live::{Attachment, Driver};
use crate::port::pace::{Pace, Pacer};
use crate::port::replay::Replay;
use crate::sys::process;
use crate::telemetry::Summary;

#[derive(clap::Args)]
#[command(next_help_heading = "Sending on live interfaces")]
pub(super) struct Sending {
    /// Send the frames out of this interface, spelled as for `guira run`; may be repeated
    #[arg(long, value_name = "IFACE", conflicts_with_all = ["ports", "split", "workers", "trace"])]
    pub(super) to: Vec<Attachment>,
    /// Play this many times faster than the capture's own pace
    #[arg(long, value_name = "X", requires = "to", group = "pace", value_parser = number_within(1e-6, 1e9))]
    speed: Option<f64>,
    /// Send this many frames a second
    #[arg(long, value_name = "N", requires = "to", group = "pace", value_parser = number_within(1e-3, 1e9))]
    pps: Option<f64>,
    /// Send as fast as the links take the frames
    #[arg(long, requires = "to", group = "pace")]
    topspeed: bool,
    /// Wait no longer than this between two frames [default: 10]
    #[arg(long, value_name = "SECONDS", requires = "to", conflicts_with_all = ["pps", "topspeed"], value_parser = number_within(0.0, 1e9))]
    max_gap: Option<f64>,
}

impl Sending {
    fn pace(&self) -> Pace {
        match self.pps {
            _ if self.topspeed => Pace::Top,
            Some(rate) => Pace::FramesASecond(rate),
            None => Pace::Captured {
                speed: self.speed.unwrap_or(1.0),
                longest_gap: (self.max_gap.unwrap_or(10.0) * 1e9) as u64,
            },
        }
    }
}

/// The first ports are the captures'. No interface is touched but those of `--to`, whatever else
/// the configuration names.
pub(super) fn send(
    source: Replay,
    mut config: Config,
    mut setting: Setting<'_>,
) -> Result<(Summary, Notes)> {
    let (sending, files) = (&setting.arguments.sending, setting.arguments.files.len());
    // Else the second direction of a conversation would be sent back to the capture.
    config.bridge.ports[..files]
        .iter_mut()
        .for_each(|port| port.learning = false);
    let is_live = |index: usize| {
        let attachment = config.ports[index].attachment();
        index >= files
            && attachment.is_ok_and(|own| sending.to.iter().any(|to| to.interface == own.interface))
    };
    let (ids, names): (Vec<_>, Vec<_>) = config
        .port_names()
        .into_iter()
        .enumerate()
        .filter(|(index, _)| !is_live(*index))
        .map(|(index, name)| (PortId(index as u16), name))
        .unzip();
    let file_sinks = ids
        .into_iter()
        .zip(setting.sinks(&names)?.remove(0))
        .collect();
    let options = Options {
        cores: process::spread_over_cores(1),
        driver: Driver::Auto,
        busy_poll: false,
        simd: setting.simd,
        file_sinks,
        loader: None,
        state: setting.arguments.state.clone(),
    };
    setting.check_mirrors(&config, &names)?;
    let running = Running::start(config, options, setting.stop.clone())?;

    setting
        .recorders
        .into_iter()
        .for_each(|recorders| running.watch(recorders.one()));
    let (mut feeder, mut shares) = fan_out(1)?;
    feeder.prompt = source.has_stream();
    shares[0].pacer = Some(Pacer::new(sending.pace()));
    let feeding = Feeding::start(feeder, source, &setting.stop)?;
    running.play(Box::new(shares.remove(0)));
    let (mut summary, mut notes) = running.finish(|_| setting.tick())?;
    feeding.finish(&mut notes)?;
    summary.skipped.not_ethernet = notes.not_ethernet;
    Ok((summary, notes))
}
