//! Exports a page's parts as files for other programs: CSV, SVG and HdrHistogram's log.

use std::io;
use std::time::Duration;

use hdrhistogram::Histogram;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};

use super::{Block, Cell, Drawing, Figure, Page, Table, figures, svg};

impl Cell {
    /// Formats the cell in full and without units: shares run to 1, and times are nanoseconds.
    fn raw(&self) -> String {
        match self {
            // The quote keeps a spreadsheet from running the text as a formula.
            Cell::Text(text) if text.trim_start().starts_with(['=', '+', '-', '@']) => {
                format!("'{text}")
            }
            Cell::Text(text) => text.clone(),
            Cell::Count(whole) | Cell::Time(whole) => whole.to_string(),
            Cell::Number(number) | Cell::Share(number) => number.to_string(),
            Cell::Missing => String::new(),
        }
    }
}

impl Table {
    fn csv(&self) -> io::Result<(String, Vec<u8>)> {
        let mut out = csv::Writer::from_writer(Vec::new());
        out.write_record(&self.headings)?;
        for row in &self.rows {
            out.write_record(row.iter().map(Cell::raw))?;
        }
        Ok((
            format!("{}.csv", self.name),
            out.into_inner().map_err(|error| error.into_error())?,
        ))
    }
}

impl Figure {
    /// Returns the figure's data, with a row for each point, bar or cell.
    fn table(&self) -> Table {
        let (headings, rows): (Vec<&str>, Vec<Vec<Cell>>) = match &self.drawing {
            Drawing::Lines { x, y, series } => {
                let rows = series.iter().flat_map(|series| {
                    series.points.iter().map(|(x, y)| {
                        vec![Cell::text(&series.name), Cell::Number(*x), Cell::Number(*y)]
                    })
                });
                (vec!["series", x.label, y.label], rows.collect())
            }
            Drawing::Bars { unit, bars } => (
                vec!["name", unit],
                bars.iter()
                    .map(|(name, value)| vec![Cell::text(name), Cell::Count(*value)])
                    .collect(),
            ),
            Drawing::Heat {
                down,
                across,
                unit,
                labels,
                cells,
            } => {
                let rows = labels.iter().zip(cells).flat_map(|(row, values)| {
                    let cell = move |(column, value): (&String, &Option<f64>)| {
                        vec![
                            Cell::text(row),
                            Cell::text(column),
                            value.map_or(Cell::Missing, Cell::Number),
                        ]
                    };
                    labels.iter().zip(values).map(cell)
                });
                (vec![down, across, unit], rows.collect())
            }
        };
        Table::new(&self.name, "", &headings, rows)
    }
}

impl Page {
    /// Returns the name and contents of a file for each table, and for each figure's data.
    pub(crate) fn csv_files(&self) -> io::Result<Vec<(String, Vec<u8>)>> {
        let file = |block: &Block| match block {
            Block::Table(table, _) => Some(table.csv()),
            Block::Figure(figure) => Some(figure.table().csv()),
            _ => None,
        };
        self.blocks.iter().filter_map(file).collect()
    }

    pub(crate) fn svg_files(&self) -> Vec<(String, Vec<u8>)> {
        figures(&self.blocks)
            .map(|figure| {
                (
                    format!("{}.svg", figure.name),
                    figure.svg(svg::STYLE).into_bytes(),
                )
            })
            .collect()
    }

    pub(crate) fn has_histograms(&self) -> bool {
        !self.histograms.is_empty()
    }

    /// Returns a histogram log with one tagged interval for each histogram.
    pub(crate) fn histogram_log(&self) -> io::Result<Vec<u8>> {
        let mut out = Vec::new();
        let mut serializer = V2DeflateSerializer::new();
        let mut log = IntervalLogWriterBuilder::new()
            .add_comment("[Histogram log format version 1.3]")
            .begin_log_with(&mut out, &mut serializer)?;
        for (tag, bins) in &self.histograms {
            let mut histogram = Histogram::<u64>::new(3).map_err(io::Error::other)?;
            for (value, count) in bins {
                histogram
                    .record_n(*value, *count)
                    .map_err(io::Error::other)?;
            }
            log.write_histogram(
                &histogram,
                Duration::ZERO,
                Duration::from_secs_f64(self.seconds),
                Tag::new(tag),
            )
            .map_err(io::Error::other)?;
        }
        Ok(out)
    }
}
