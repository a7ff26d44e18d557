//! The result of `guira analyze`.

use std::fmt::Display;

use crate::lab::analysis::{Analysis, Field, HashQuality, MAX_WINDOW, MaskAnalysis};
use crate::report::page::{Cell, Drawing, Page, Scale, Series, Table};
use crate::report::units::{count, counted};

pub(crate) fn page(input: impl Display, analysis: &Analysis) -> Page {
    let mut page = Page::new(format!("Addresses in {input}"));
    let hashes = &analysis.hashes;
    let octet = &analysis.best_octet;
    let field = match analysis.field {
        Field::Destination => "destination",
        Field::Source => "source",
        Field::Both => "source or destination",
    };
    let best = if analysis.addresses > 1 {
        format!(
            " Octet {} tells the most: {:.2} bits.",
            octet.number, octet.information
        )
    } else {
        String::new()
    };
    page.text(format!(
        "{}, with {}.{best}",
        counted(analysis.frames, "frame"),
        counted(analysis.addresses as u64, &format!("distinct {field}"))
    ));

    page.heading("Recommendation");
    for text in &analysis.recommendation.text {
        page.text(text);
    }
    page.code(&analysis.recommendation.config);

    page.heading("Information");
    let row = |hash: &HashQuality| {
        let windows: Vec<f64> = hash.widest().collect();
        let figures = [
            windows[0],
            windows.iter().copied().fold(f64::MAX, f64::min),
            windows.iter().copied().fold(0.0, f64::max),
        ];
        [Cell::text(&hash.name)]
            .into_iter()
            .chain(figures.map(Cell::Number))
    };
    page.table(Table::new(
        "hashes",
        "Bits of information in a window of 8",
        &["hash", "first", "worst", "best"],
        hashes.iter().map(row),
    ));
    for HashQuality {
        name, information, ..
    } in hashes
    {
        let curve = |width: usize| {
            Series::new(
                counted(width as u64, "bit"),
                (0..).zip(information).filter_map(|(start, windows)| {
                    Some((f64::from(start), *windows.get(width - 1)?))
                }),
            )
        };
        let drawing = Drawing::Lines {
            x: Scale::Linear.of("first bit of the window"),
            y: Scale::Linear.of("bits of information"),
            series: (1..=MAX_WINDOW).map(curve).collect(),
        };
        page.figure(
            format!("information-{name}"),
            format!("Information in {}", shown(name)),
            drawing,
        );
    }
    page.heading("Correlation");
    for HashQuality {
        name, correlation, ..
    } in hashes
    {
        let labels = (0..correlation.len()).map(|bit| bit.to_string()).collect();
        let drawing = Drawing::Heat {
            down: "bit",
            across: "other bit",
            unit: "correlation, of either sign",
            labels,
            cells: correlation.clone(),
        };
        page.figure(
            format!("correlation-{name}"),
            format!("Correlation of bits in {}", shown(name)),
            drawing,
        );
    }
    if !analysis.masks.groups.is_empty() {
        add_masks(&mut page, &analysis.masks);
    }
    page
}

fn shown(hash: &str) -> &str {
    if hash == "bits" {
        "the raw address"
    } else {
        hash
    }
}

fn add_masks(page: &mut Page, masks: &MaskAnalysis) {
    page.heading("Masks");
    let names: Vec<&str> = masks.sizes[0].measured.keys().map(String::as_str).collect();
    let title = format!(
        "Rejection of {} other frames, with {} wanted",
        count(masks.unwanted_frames),
        counted(masks.groups.len() as u64, "group")
    );
    let rows = masks.sizes.iter().map(|size| {
        [Cell::Count(size.bits as u64), Cell::Share(size.formula)]
            .into_iter()
            .chain(size.measured.values().copied().map(Cell::Share))
    });
    page.table(Table::new(
        "masks",
        title,
        &[&["mask", "formula"][..], &names].concat(),
        rows,
    ));
    let formula = Series::new(
        "formula",
        masks
            .sizes
            .iter()
            .map(|size| (size.bits as f64, 100.0 * size.formula)),
    );
    let measured = names.iter().map(|name| {
        Series::new(
            name,
            masks
                .sizes
                .iter()
                .map(|size| (size.bits as f64, 100.0 * size.measured[*name])),
        )
    });
    let series = [formula].into_iter().chain(measured).collect();
    page.figure(
        "rejection",
        "Unwanted multicast rejected",
        Drawing::Lines {
            x: Scale::Binary.of("bits in the mask"),
            y: Scale::Linear.of("% of frames"),
            series,
        },
    );
    page.long_table(Table::new(
        "groups",
        "The groups wanted",
        &["group"],
        masks.groups.iter().map(|group| [Cell::text(group)]),
    ));
}
