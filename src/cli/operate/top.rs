//! `guira top`.

use std::io::{self, IsTerminal, Write};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::terminal::{
    self, Clear, ClearType, DisableLineWrap, EnableLineWrap, EnterAlternateScreen,
    LeaveAlternateScreen,
};
use crossterm::{cursor, execute, queue};

use super::Control;
use crate::cli::options::{number_within, stop_on_signal};
use crate::cli::output::{Output, Result};
use crate::mgmt::client::Client;
use crate::mgmt::protocol::{Bonds, Ports, Request};
use crate::protocol::TreeStatus;
use crate::report::text::{escape_control, fitted};
use crate::report::top::View;
use crate::telemetry::Summary;

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// Seconds between updates
    #[arg(long, short, value_name = "SECONDS", default_value = "1", value_parser = number_within(0.05, 3600.0))]
    interval: f64,
    #[command(flatten)]
    control: Control,
}

/// Keeps the terminal in raw mode and on its alternate screen until it is dropped.
struct FullScreen;

impl FullScreen {
    fn enter() -> io::Result<FullScreen> {
        terminal::enable_raw_mode()?;
        let screen = FullScreen;
        execute!(
            io::stdout(),
            EnterAlternateScreen,
            DisableLineWrap,
            cursor::Hide
        )?;
        Ok(screen)
    }

    fn draw(&self, view: &View) -> io::Result<()> {
        let (columns, rows) = terminal::size()
            .ok()
            .filter(|size| size.1 > 0)
            .unwrap_or((80, 24));
        let mut out = Vec::new();
        queue!(out, Clear(ClearType::All))?;
        for (row, line) in (0..rows).zip(view.text(rows.into(), columns.into()).lines()) {
            queue!(out, cursor::MoveTo(0, row))?;
            out.extend(fitted(&escape_control(line), columns.into()).bytes());
        }
        io::stdout()
            .write_all(&out)
            .and_then(|()| io::stdout().flush())
    }
}

impl Drop for FullScreen {
    fn drop(&mut self) {
        let _ = execute!(
            io::stdout(),
            cursor::Show,
            EnableLineWrap,
            LeaveAlternateScreen
        );
        let _ = terminal::disable_raw_mode();
    }
}

fn fetch_view(client: &Client, before: &Summary) -> Result<View> {
    let total: Summary = client.ask(&Request::Stats {})?;
    let Ports { ports, .. } = client.ask(&Request::Ports {})?;
    // A switch that has been running since before an upgrade may know neither request.
    let tree = client.ask::<TreeStatus>(&Request::Stp {}).ok();
    let Bonds { bonds } = client.ask(&Request::Lacp {}).unwrap_or_default();
    Ok(View {
        interval: total.since(before),
        total,
        ports,
        tree: tree.filter(|tree| tree.enabled),
        bonds,
    })
}

pub(in crate::cli) fn run(arguments: &Arguments, output: Output) -> Result {
    let client = arguments.control.client();
    let interval = Duration::from_secs_f64(arguments.interval);
    let first: Summary = client.ask(&Request::Stats {})?;
    if output.json || !io::stdout().is_terminal() {
        std::thread::sleep(interval);
        let view = fetch_view(&client, &first)?;
        return output.result(&view.interval, view.text(usize::MAX, usize::MAX));
    }

    let stop = stop_on_signal()?;
    let screen = FullScreen::enter()?;
    let mut view = fetch_view(&client, &first)?;
    let mut due = Instant::now() + interval;
    screen.draw(&view)?;
    while !stop.load(Ordering::Relaxed) {
        if event::poll(
            due.saturating_duration_since(Instant::now())
                .min(Duration::from_millis(200)),
        )? {
            match event::read()? {
                Event::Key(key) if matches!(key.code, KeyCode::Char('q' | 'Q') | KeyCode::Esc) => {
                    break;
                }
                Event::Key(key)
                    if key.code == KeyCode::Char('c') && key.modifiers == KeyModifiers::CONTROL =>
                {
                    break;
                }
                _ => screen.draw(&view)?,
            }
        }
        if Instant::now() >= due {
            (view, due) = (fetch_view(&client, &view.total)?, Instant::now() + interval);
            screen.draw(&view)?;
        }
    }
    Ok(())
}
