//! Renders a page as one HTML file that needs nothing else, and runs no script.

use std::fmt::{self, Write};

use super::svg::{self, escape};
use super::{Block, Page, Table};
use crate::report::units::count;

const MAX_ROWS: usize = 100;

fn write_table(table: &Table, out: &mut String) -> fmt::Result {
    let classes: Vec<_> = (0..table.headings.len())
        .map(|column| {
            if table.is_text(column) {
                r#" class="text""#
            } else {
                ""
            }
        })
        .collect();
    write!(
        out,
        r#"<div class="table"><table><caption>{}</caption><tr>"#,
        escape(&table.title)
    )?;
    for (heading, class) in table.headings.iter().zip(&classes) {
        write!(out, "<th{class}>{}</th>", escape(heading))?;
    }
    for row in table.rows.iter().take(MAX_ROWS) {
        write!(out, "</tr>\n<tr>")?;
        for (cell, class) in row.iter().zip(&classes) {
            write!(out, "<td{class}>{}</td>", escape(&cell.to_string()))?;
        }
    }
    writeln!(out, "</tr></table></div>")?;
    match table.rows.len().saturating_sub(MAX_ROWS) {
        0 => Ok(()),
        more => writeln!(
            out,
            "<p>There are {} more rows; --csv writes them all.</p>",
            count(more as u64)
        ),
    }
}

impl Page {
    pub(crate) fn html(&self) -> String {
        let mut out = String::new();
        self.write_html(&mut out).expect("a string takes any text");
        out
    }

    fn write_html(&self, out: &mut String) -> fmt::Result {
        let title = escape(&self.title);
        write!(
            out,
            r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
{}{}</style>
<h1>{title}</h1>
"#,
            include_str!("page.css"),
            svg::STYLE
        )?;
        for blocks in self
            .blocks
            .chunk_by(|a, b| matches!((a, b), (Block::Figure(_), Block::Figure(_))))
        {
            match &blocks[0] {
                Block::Heading(text) => writeln!(out, "<h2>{}</h2>", escape(text))?,
                Block::Text(text) => writeln!(out, "<p>{}</p>", escape(text))?,
                Block::Code(text) => writeln!(out, "<pre>{}</pre>", escape(text))?,
                Block::Table(table, _) => write_table(table, out)?,
                Block::Figure(_) => {
                    let figures: String = super::figures(blocks)
                        .map(|figure| figure.svg(""))
                        .collect();
                    writeln!(out, r#"<div class="figures">{figures}</div>"#)?;
                }
            }
        }
        writeln!(
            out,
            "<footer>Made by Guira {}.</footer>",
            env!("CARGO_PKG_VERSION")
        )
    }
}
