//! Text in aligned columns.

use std::fmt::{self, Display, Formatter};

use super::text;

/// A table of text. A heading that starts with `>` marks a column of numbers, which is aligned on
/// the right.
pub(crate) struct Columns {
    on_right: Vec<bool>,
    rows: Vec<Vec<String>>,
}

impl Columns {
    pub(crate) fn new(headings: &[&str]) -> Columns {
        Columns {
            on_right: headings
                .iter()
                .map(|heading| heading.starts_with('>'))
                .collect(),
            rows: vec![
                headings
                    .iter()
                    .map(|heading| heading.trim_start_matches('>').to_owned())
                    .collect(),
            ],
        }
    }

    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }
}

impl Display for Columns {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.rows
                .iter()
                .filter_map(|row| Some(text::width(row.get(column)?)))
                .max()
        };
        let widths: Vec<usize> = (0..self.on_right.len()).filter_map(width).collect();
        for row in &self.rows {
            let mut line = String::new();
            for ((cell, width), on_right) in row.iter().zip(&widths).zip(&self.on_right) {
                let padding = " ".repeat(width - text::width(cell));
                line += &if *on_right {
                    format!("{padding}{cell}  ")
                } else {
                    format!("{cell}{padding}  ")
                };
            }
            writeln!(out, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
