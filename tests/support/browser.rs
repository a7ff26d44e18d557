//! Opening reports in Chromium: wide and narrow, light and dark.

use serde_json::Value;

use super::Folder;

/// Runs in a page that holds each report in frames, and leaves its findings in that page.
const INSPECT: &str = r#"
const brightness = colour => colour.match(/[0-9.]+/g).slice(0, 3).reduce((sum, part) => sum + part / 765, 0);
function inspect(frame) {
    const page = frame.contentDocument, style = element => frame.contentWindow.getComputedStyle(element), faults = [];
    const paper = brightness(style(page.body).backgroundColor);
    if (paper > 0.5 != (frame.style.colorScheme == 'light')) faults.push('wrong theme');
    if (page.documentElement.scrollWidth > frame.clientWidth) faults.push('wider than the screen');
    if (page.querySelector('script, link, img, [href], [src]')) faults.push('not self-contained');
    if (/NaN|\binf\b/.test(page.body.innerHTML)) faults.push('not a number');
    const apart = (a, b) => a.right <= b.left + 1 || b.right <= a.left + 1 || a.bottom <= b.top + 3 || b.bottom <= a.top + 3;
    for (const figure of page.querySelectorAll('svg')) {
        const edge = figure.getBoundingClientRect(), boxes = [];
        for (const text of figure.querySelectorAll('text')) {
            const box = text.getBoundingClientRect(), fault = why => faults.push(`${figure.ariaLabel}: ${text.textContent} ${why}`);
            if (box.left < edge.left - 1 || box.right > edge.right + 1 || box.top < edge.top - 1 || box.bottom > edge.bottom + 1) fault('is cut off');
            if (Math.abs(brightness(style(text).fill) - paper) < 0.5) fault('is faint');
            if (!boxes.every(other => apart(box, other))) fault('overlaps');
            boxes.push(box);
        }
    }
    return {faults, text: page.body.innerText, shapes: page.querySelectorAll('polyline, rect').length};
}
onload = () => { findings.textContent = JSON.stringify([...document.querySelectorAll('iframe')].map(inspect)); };
"#;

/// What a reader sees of a report.
pub struct Seen {
    pub text: String,
    pub shapes: u64,
}

/// Fails on any fault of layout. The screenshot is left as `NAME.png` in Cargo's folder for tests.
pub fn open(folder: &Folder, name: &str) -> Seen {
    let frame = |(width, theme)| {
        format!(
            "<iframe src='{name}.html' width={width} height=2400 style='color-scheme: {theme}; border: 0'></iframe>"
        )
    };
    let frames = [(1100, "light"), (360, "dark")].map(frame).concat();
    folder.write("viewer.html", format!("<!doctype html><body style='margin: 0'>{frames}<pre id=findings hidden></pre><script>{INSPECT}</script>"));
    let sandbox = if rustix::process::geteuid().is_root() {
        "--no-sandbox"
    } else {
        ""
    };
    let script = format!(
        "chromium --headless {sandbox} --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update \\
         --disable-sync --host-resolver-rules='MAP * ~NOTFOUND' --user-data-dir=$PWD/profile --allow-file-access-from-files --hide-scrollbars \\
         --window-size=1460,2400 --screenshot='{}/{name}.png' --dump-dom file://$PWD/viewer.html",
        env!("CARGO_TARGET_TMPDIR")
    );
    let document = folder.run(&script).ok().out;
    let findings = document
        .split_once(r#"hidden="">"#)
        .unwrap()
        .1
        .split_once("</pre>")
        .unwrap()
        .0;
    let findings: Value =
        serde_json::from_str(&html_escape::decode_html_entities(findings)).unwrap();
    for view in [0, 1] {
        assert_eq!(
            findings[view]["faults"],
            serde_json::json!([]),
            "{name}, view {view}"
        );
    }
    Seen {
        text: findings[0]["text"].as_str().unwrap().to_owned(),
        shapes: findings[0]["shapes"].as_u64().unwrap(),
    }
}
