//! A command's result as blocks of text, tables and figures. The terminal, HTML, CSV and SVG forms
//! are all made from the same blocks, so they cannot disagree.

mod axis;
mod export;
mod html;
mod svg;

use std::fmt::{self, Display, Formatter};

use super::columns::Columns;
use super::units;
use crate::telemetry::Bins;

const TERMINAL_WIDTH: usize = 80;

pub(crate) struct Page {
    title: String,
    blocks: Vec<Block>,
    /// The histograms to export, each with its tag in a histogram log.
    histograms: Vec<(String, Bins)>,
    seconds: f64,
}

enum Block {
    Heading(String),
    Text(String),
    Code(String),
    /// The flag says whether the table is short enough to be shown on a terminal.
    Table(Table, bool),
    Figure(Figure),
}

#[derive(Clone)]
pub(crate) enum Cell {
    Text(String),
    Count(u64),
    Number(f64),
    Share(f64),
    Time(u64),
    Missing,
}

pub(crate) struct Table {
    /// The name of the table's CSV file, without its extension.
    name: String,
    title: String,
    headings: Vec<String>,
    rows: Vec<Vec<Cell>>,
}

pub(crate) struct Figure {
    name: String,
    title: String,
    drawing: Drawing,
}

pub(crate) enum Drawing {
    Lines {
        x: Axis,
        y: Axis,
        series: Vec<Series>,
    },
    Bars {
        unit: &'static str,
        bars: Vec<(String, u64)>,
    },
    /// A square heat map, with the same labels down and across. Shades go by magnitude, whatever
    /// the sign.
    Heat {
        down: &'static str,
        across: &'static str,
        unit: &'static str,
        labels: Vec<String>,
        cells: Vec<Vec<Option<f64>>>,
    },
}

pub(crate) struct Axis {
    pub(crate) label: &'static str,
    pub(crate) scale: Scale,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scale {
    /// The axis is linear, and starts at zero.
    Linear,
    Log,
    /// The axis is logarithmic, with ticks at powers of two.
    Binary,
    /// The axis is logarithmic, and its values are nanoseconds.
    Time,
    /// The axis shows percentiles, with as much room from 99 to 99.9 as from 90 to 99.
    Percentile,
}

impl Scale {
    pub(crate) fn of(self, label: &'static str) -> Axis {
        Axis { label, scale: self }
    }
}

pub(crate) struct Series {
    name: String,
    points: Vec<(f64, f64)>,
}

impl Series {
    pub(crate) fn new(name: impl Display, points: impl IntoIterator<Item = (f64, f64)>) -> Series {
        Series {
            name: name.to_string(),
            points: points.into_iter().collect(),
        }
    }
}

impl Cell {
    pub(crate) fn text(text: impl Display) -> Cell {
        Cell::Text(text.to_string())
    }
}

impl Display for Cell {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Cell::Text(ref text) => write!(out, "{text}"),
            Cell::Count(count) => write!(out, "{}", units::count(count)),
            Cell::Number(number) if number.abs() >= 1000.0 => {
                write!(out, "{}", units::count(number.round() as u64))
            }
            Cell::Number(number) => write!(out, "{number:.2}"),
            Cell::Share(share) => write!(out, "{}", units::percent(share)),
            Cell::Time(time) => write!(out, "{}", units::time(time)),
            Cell::Missing => write!(out, "-"),
        }
    }
}

impl Table {
    pub(crate) fn new<Row: IntoIterator<Item = Cell>>(
        name: &str,
        title: impl Display,
        headings: &[&str],
        rows: impl IntoIterator<Item = Row>,
    ) -> Table {
        Table {
            name: name.to_owned(),
            title: title.to_string(),
            headings: headings
                .iter()
                .map(|heading| (*heading).to_owned())
                .collect(),
            rows: rows
                .into_iter()
                .map(|row| row.into_iter().collect())
                .collect(),
        }
    }

    fn is_text(&self, column: usize) -> bool {
        self.rows
            .iter()
            .any(|row| matches!(row[column], Cell::Text(_)))
    }
}

impl Page {
    pub(crate) fn new(title: impl Display) -> Page {
        Page {
            title: title.to_string(),
            blocks: Vec::new(),
            histograms: Vec::new(),
            seconds: 0.0,
        }
    }

    pub(crate) fn heading(&mut self, text: &str) {
        self.blocks.push(Block::Heading(text.to_owned()));
    }

    pub(crate) fn text(&mut self, text: impl Display) {
        self.blocks.push(Block::Text(text.to_string()));
    }

    pub(crate) fn code(&mut self, text: impl Display) {
        self.blocks.push(Block::Code(text.to_string()));
    }

    pub(crate) fn table(&mut self, table: Table) {
        self.blocks.push(Block::Table(table, true));
    }

    /// Adds a table that is exported but not shown on a terminal.
    pub(crate) fn long_table(&mut self, table: Table) {
        self.blocks.push(Block::Table(table, false));
    }

    pub(crate) fn figure(&mut self, name: impl Display, title: impl Display, drawing: Drawing) {
        self.blocks.push(Block::Figure(Figure {
            name: name.to_string(),
            title: title.to_string(),
            drawing,
        }));
    }

    pub(crate) fn histogram(&mut self, tag: impl Display, bins: &Bins) {
        self.histograms.push((tag.to_string(), bins.clone()));
    }

    /// Sets the time that the histograms cover.
    pub(crate) fn took(&mut self, seconds: f64) {
        self.seconds = seconds;
    }
}

fn figures(blocks: &[Block]) -> impl Iterator<Item = &Figure> {
    blocks.iter().filter_map(|block| {
        if let Block::Figure(figure) = block {
            Some(figure)
        } else {
            None
        }
    })
}

fn wrap(text: &str, out: &mut Formatter<'_>) -> fmt::Result {
    let mut used = 0;
    for word in text.split(' ') {
        let len = word.chars().count();
        if used > 0 {
            out.write_str(if used + len < TERMINAL_WIDTH {
                " "
            } else {
                "\n"
            })?;
            used = if used + len < TERMINAL_WIDTH {
                used + 1
            } else {
                0
            };
        }
        out.write_str(word)?;
        used += len;
    }
    writeln!(out)
}

/// Writes the text and the short tables, for a terminal.
impl Display for Page {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", self.title)?;
        for block in &self.blocks {
            match block {
                Block::Text(text) => {
                    writeln!(out)?;
                    wrap(text, out)?;
                }
                Block::Code(code) => write!(out, "\n{code}")?,
                Block::Table(table, true) => {
                    let mark = |(column, heading)| {
                        format!("{}{heading}", if table.is_text(column) { "" } else { ">" })
                    };
                    let headings: Vec<String> =
                        table.headings.iter().enumerate().map(mark).collect();
                    let mut columns =
                        Columns::new(&headings.iter().map(String::as_str).collect::<Vec<_>>());
                    for row in &table.rows {
                        columns.row(row.iter().map(Cell::to_string));
                    }
                    write!(out, "\n{}\n{columns}", table.title)?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}
