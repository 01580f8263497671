//! The main figures as one SVG: a panel for each, with a bar for each gateway.

use std::fmt::Write;

use crate::Result;
use crate::report::{Report, Row};
use crate::scenarios::{CPU, Figure, IDLE, MEMORY, SHARE, WAKE_UPS};

const PANELS: [(&str, Figure); 8] = [
    ("slow-line", SHARE),
    ("100-clients", SHARE),
    ("same-read", SHARE),
    ("dead-slaves", SHARE),
    ("100-clients", IDLE),
    ("100-clients", CPU),
    ("100-clients", MEMORY),
    ("idle", WAKE_UPS),
];
const COLOURS: [&str; 2] = ["#0b6bcb", "#9aa4af"];
const MARGIN: usize = 24;
const HEADING: usize = 76;
const PANEL_WIDTH: usize = 400;
const PANEL_HEIGHT: usize = 104;
const NAME_WIDTH: usize = 64;
const LONGEST_BAR: f64 = 250.0;

pub fn draw(report: &Report) -> Result<String> {
    let rows: Vec<&Row> =
        PANELS.iter().filter_map(|&(scenario, figure)| report.row(scenario, figure)).collect();
    if rows.is_empty() {
        return Err("the chart shows none of these scenarios. Leave the filter out".into());
    }
    let (width, height) =
        (MARGIN + 2 * PANEL_WIDTH, HEADING + rows.len().div_ceil(2) * PANEL_HEIGHT);
    let names = &report.names[..report.names.len().min(COLOURS.len())];
    let title = format!("{} on a simulated RS-485 line", escape(&names.join(" and ")));
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
<title>{title}</title>
<rect width="{width}" height="{height}" rx="6" fill="#fff"/>
<text x="{MARGIN}" y="36" font-size="18" font-weight="600">{title}</text>
"##
    );
    for (index, row) in rows.into_iter().enumerate() {
        let (x, y) = (MARGIN + index % 2 * PANEL_WIDTH, HEADING + index / 2 * PANEL_HEIGHT);
        writeln!(svg, r#"<g transform="translate({x} {y})">"#)?;
        panel(&mut svg, report, row)?;
        writeln!(svg, "</g>")?;
    }
    Ok(svg + "</svg>\n")
}

fn panel(svg: &mut String, report: &Report, row: &Row) -> Result<()> {
    // The chart has room for two gateways.
    let columns = 0..report.names.len().min(COLOURS.len());
    let values: Vec<_> = columns.map(|column| report.value(row, column)).collect();
    // Bars start at zero, and a share's scale reaches at least the limit.
    let (better, least_scale) = if row.figure == SHARE { ("more", 100.0) } else { ("less", 1.0) };
    let scale = values.iter().flatten().copied().fold(least_scale, f64::max);
    writeln!(svg, r#"<text font-weight="600">{}</text>"#, row.scenario.title)?;
    writeln!(
        svg,
        r##"<text y="17" fill="#59636e">{} ({better} is better)</text>"##,
        row.figure.label
    )?;
    for (index, (name, value)) in report.names.iter().zip(values).enumerate() {
        let (top, colour) = (27 + 22 * index, COLOURS[index]);
        let bar = (LONGEST_BAR * value.unwrap_or_default() / scale).max(1.0).round() as usize;
        let text = value.map_or_else(str::to_owned, |value| row.show(value));
        let (baseline, end) = (top + 13, NAME_WIDTH + bar + 6);
        writeln!(svg, r#"<text y="{baseline}">{}</text>"#, escape(name))?;
        writeln!(
            svg,
            r#"<rect x="{NAME_WIDTH}" y="{top}" width="{bar}" height="17" fill="{colour}"/>"#
        )?;
        writeln!(svg, r#"<text x="{end}" y="{baseline}">{text}</text>"#)?;
    }
    Ok(())
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
