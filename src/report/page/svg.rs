//! Draws figures as SVG. Colours come from a style sheet, so that they follow the reader's theme.

use std::fmt::{self, Display, Write};

use super::axis::{AxisRange, brief};
use super::{Axis, Drawing, Figure, Series};
use crate::report::text::escape_control;
use crate::report::units::count;

pub(super) const STYLE: &str = include_str!("figure.css");

/// Figures are narrow, so that their text is still legible when a phone shrinks them to fit.
const WIDTH: f64 = 400.0;
const LEFT: f64 = 66.0;
const RIGHT: f64 = WIDTH - 26.0;
const TOP: f64 = 34.0;
const BOTTOM: f64 = 224.0;
const LINE_HEIGHT: f64 = 18.0;
/// The width of a wide letter.
const LETTER_WIDTH: f64 = 7.5;
/// A line with more points than this gets no point markers.
const MAX_MARKERS: usize = 16;

pub(super) fn escape(text: &str) -> String {
    html_escape::encode_quoted_attribute(&escape_control(text)).into_owned()
}

fn shortened(text: &str, letters: usize) -> String {
    if text.chars().count() <= letters {
        text.to_owned()
    } else {
        text.chars().take(letters - 1).chain(['…']).collect()
    }
}

fn text(out: &mut String, (x, y): (f64, f64), anchor: &str, words: impl Display) -> fmt::Result {
    writeln!(
        out,
        r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{}</text>"#,
        escape(&words.to_string())
    )
}

fn upright_text(out: &mut String, (x, y): (f64, f64), anchor: &str, words: &str) -> fmt::Result {
    writeln!(
        out,
        r#"<text transform="translate({x:.1} {y:.1}) rotate(-90)" text-anchor="{anchor}">{}</text>"#,
        escape(words)
    )
}

/// The height that a drawing has used, or `None` if there was nothing to draw.
type Drawn = Result<Option<f64>, fmt::Error>;

fn lines(out: &mut String, x: &Axis, y: &Axis, series: &[Series]) -> Drawn {
    let shown = |series: &Series| {
        let points = series
            .points
            .iter()
            .map(|point| (x.scale.transform(point.0), y.scale.transform(point.1)));
        points
            .filter(|point| point.0.is_finite() && point.1.is_finite())
            .collect::<Vec<_>>()
    };
    let all: Vec<_> = series.iter().map(shown).collect();
    if all.iter().all(Vec::is_empty) {
        return Ok(None);
    }
    let across = AxisRange::new(x.scale, all.iter().flatten().map(|point| point.0));
    let up = AxisRange::new(y.scale, all.iter().flatten().map(|point| point.1));
    let left = |position: f64| LEFT + position * (RIGHT - LEFT);
    let top = |position: f64| BOTTOM - position * (BOTTOM - TOP);
    for (position, label) in across.ticks() {
        writeln!(
            out,
            r#"<path class="grid" d="M{:.1} {TOP}V{BOTTOM}"/>"#,
            left(position)
        )?;
        text(out, (left(position), BOTTOM + 16.0), "middle", label)?;
    }
    for (position, label) in up.ticks() {
        writeln!(
            out,
            r#"<path class="grid" d="M{LEFT} {:.1}H{RIGHT}"/>"#,
            top(position)
        )?;
        text(out, (LEFT - 5.0, top(position) + 4.0), "end", label)?;
    }
    text(
        out,
        (LEFT.midpoint(RIGHT), BOTTOM + 34.0),
        "middle",
        x.label,
    )?;
    upright_text(out, (13.0, TOP.midpoint(BOTTOM)), "middle", y.label)?;

    let mut legend_x = 10.0;
    let mut legend_y = BOTTOM
        + 34.0
        + if series.len() > 1 {
            LINE_HEIGHT + 2.0
        } else {
            0.0
        };
    for (number, (Series { name, .. }, points)) in series.iter().zip(&all).enumerate() {
        let points: Vec<_> = points
            .iter()
            .map(|point| (left(across.position(point.0)), top(up.position(point.1))))
            .collect();
        let path: Vec<_> = points
            .iter()
            .map(|(x, y)| format!("{x:.1},{y:.1}"))
            .collect();
        writeln!(
            out,
            r#"<g class="s{}"><title>{}</title><polyline class="line" points="{}"/>"#,
            number % 8,
            escape(name),
            path.join(" ")
        )?;
        if points.len() <= MAX_MARKERS {
            for (x, y) in &points {
                write!(
                    out,
                    r#"<circle class="mark" cx="{x:.1}" cy="{y:.1}" r="2.5"/>"#
                )?;
            }
        }
        if series.len() > 1 {
            let room = 36.0 + LETTER_WIDTH * name.chars().count() as f64;
            if legend_x + room > WIDTH {
                legend_x = 10.0;
                legend_y += LINE_HEIGHT;
            }
            write!(
                out,
                r#"<path class="line" d="M{:.1} {:.1}h22"/>"#,
                legend_x,
                legend_y - 4.0
            )?;
            text(out, (legend_x + 27.0, legend_y), "start", name)?;
            legend_x += room;
        }
        writeln!(out, "</g>")?;
    }
    Ok(Some(legend_y + 8.0))
}

fn bars(out: &mut String, unit: &str, bars: &[(String, u64)]) -> Drawn {
    const START: f64 = 150.0;
    let Some(longest) = bars
        .iter()
        .map(|bar| bar.1)
        .max()
        .filter(|longest| *longest > 0)
    else {
        return Ok(None);
    };
    let mut y = TOP;
    for (label, value) in bars {
        let length = (*value as f64 / longest as f64 * (WIDTH - START - 100.0)).max(1.0);
        text(out, (START - 6.0, y + 12.0), "end", shortened(label, 19))?;
        writeln!(
            out,
            r#"<rect class="mark s0" x="{START}" y="{y}" width="{length:.1}" height="16"/>"#
        )?;
        text(
            out,
            (START + length + 5.0, y + 12.0),
            "start",
            count(*value),
        )?;
        y += 22.0;
    }
    text(out, (START, y + 12.0), "start", unit)?;
    Ok(Some(y + 20.0))
}

fn heat(
    out: &mut String,
    [down, across, unit]: [&str; 3],
    labels: &[String],
    cells: &[Vec<Option<f64>>],
) -> Drawn {
    let Some(most) = cells
        .iter()
        .flatten()
        .flatten()
        .map(|value| value.abs())
        .reduce(f64::max)
        .filter(|most| *most > 0.0)
    else {
        return Ok(None);
    };
    let names: Vec<_> = labels.iter().map(|label| shortened(label, 10)).collect();
    let margin = 8.0
        + (LETTER_WIDTH + 1.0)
            * names
                .iter()
                .map(|name| name.chars().count())
                .max()
                .unwrap_or(0) as f64;
    let left = 22.0 + margin;
    let size = ((WIDTH - left - 10.0) / labels.len() as f64).min(48.0);
    let side = size * labels.len() as f64;
    let shade = |value: f64| {
        if value == 0.0 {
            0.0
        } else {
            0.04 + 0.96 * value.abs() / most
        }
    };
    for (row, values) in cells.iter().enumerate() {
        for (column, value) in values
            .iter()
            .enumerate()
            .filter_map(|(column, value)| Some((column, (*value)?)))
        {
            let x = left + size * column as f64;
            let y = TOP + size * row as f64;
            let pair = escape(&format!("{}, {}", labels[row], labels[column]));
            write!(
                out,
                r#"<rect class="heat" x="{x:.1}" y="{y:.1}" width="{size:.1}" height="{size:.1}" opacity="{:.2}">"#,
                shade(value)
            )?;
            write!(out, "<title>{pair}: {}</title></rect>", brief(value))?;
        }
    }
    writeln!(
        out,
        r#"<rect class="grid" x="{left}" y="{TOP}" width="{side:.1}" height="{side:.1}"/>"#
    )?;
    for (position, name) in names
        .iter()
        .enumerate()
        .step_by(((13.0 / size).ceil() as usize).next_power_of_two())
    {
        let middle = size * (position as f64 + 0.5) + 4.0;
        text(out, (left - 4.0, TOP + middle), "end", name)?;
        upright_text(out, (left + middle, TOP + side + 4.0), "end", name)?;
    }
    upright_text(out, (13.0, TOP + side / 2.0), "middle", down)?;
    let y = TOP + side + margin + 12.0;
    text(out, (left + side / 2.0, y), "middle", across)?;
    for step in 0..=8 {
        write!(
            out,
            r#"<rect class="heat" x="{}" y="{:.1}" width="12" height="12" opacity="{:.2}"/>"#,
            40 + 12 * step,
            y + 10.0,
            shade(most * f64::from(step) / 8.0)
        )?;
    }
    text(out, (36.0, y + 20.0), "end", 0)?;
    text(
        out,
        (154.0, y + 20.0),
        "start",
        format!("{} {unit}", brief(most)),
    )?;
    Ok(Some(y + 30.0))
}

impl Figure {
    /// Renders the figure. `style` is embedded for one that stands alone, and is empty within a
    /// page.
    pub(super) fn svg(&self, style: &str) -> String {
        let mut body = String::new();
        let drawn = match &self.drawing {
            Drawing::Lines { x, y, series } => lines(&mut body, x, y, series),
            Drawing::Bars { unit, bars: values } => bars(&mut body, unit, values),
            Drawing::Heat {
                down,
                across,
                unit,
                labels,
                cells,
            } => heat(&mut body, [down, across, unit], labels, cells),
        };
        let height = drawn.ok().flatten().unwrap_or_else(|| {
            let _ = text(
                &mut body,
                (4.0, TOP + 6.0),
                "start",
                "There is nothing to plot.",
            );
            TOP + LINE_HEIGHT
        });
        let title = escape(&self.title);
        let style = if style.is_empty() {
            String::new()
        } else {
            format!("<style>{style}</style>")
        };
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" class="figure" role="img" aria-label="{title}" width="{WIDTH}" height="{height:.0}" viewBox="0 0 {WIDTH} {height:.0}">{style}
<text class="title" x="4" y="16">{title}</text>
{body}</svg>
"#
        )
    }
}
