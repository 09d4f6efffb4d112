//! The picture of `ketama show --svg`: the ring on the left, the shares on the right.

use std::f64::consts::TAU;
use std::io::{self, Write};

use ketama::Ring;

use crate::output::{percent, printable};
use crate::shares::Report;

const CENTRE: (f64, f64) = (200.0, 240.0);
const RADIUS: f64 = 150.0;
/// About a pixel each: a finer ring could not be seen, and would make the file huge.
const SLICES: u32 = 1024;
const LEFT_OF_BARS: usize = 410;
const TOP_OF_BARS: usize = 76;
const ROWS_PER_COLUMN: usize = 34;
const MAX_ROWS: usize = 3 * ROWS_PER_COLUMN;
const LABEL_CHARACTERS: usize = 32;
const BAR_WIDTH: usize = 130;

pub fn draw(out: &mut impl Write, ring: &Ring, report: &Report<'_>) -> io::Result<()> {
    let mut shown: Vec<usize> = (0..report.servers.len()).collect();
    let mut caption = "Share of the keys; the tick marks the fair share".to_owned();
    if shown.len() > MAX_ROWS {
        shown.sort_by(|&a, &b| report.servers[b].share.total_cmp(&report.servers[a].share));
        shown.truncate(MAX_ROWS);
        caption += &format!(". The {MAX_ROWS} busiest servers are shown");
    }
    let labels: Vec<String> =
        shown.iter().map(|&server| label(report.servers[server].address)).collect();
    let label_width =
        labels.iter().map(|label| label.chars().count()).max().unwrap_or(0) * 15 / 2 + 8;
    let column_width = label_width + BAR_WIDTH + 80;
    let row_height = if shown.len() > 12 { 16 } else { 28 };
    let width = (LEFT_OF_BARS + shown.len().div_ceil(ROWS_PER_COLUMN) * column_width).max(800);
    let height = (TOP_OF_BARS + shown.len().min(ROWS_PER_COLUMN) * row_height + 16).max(430);

    writeln!(
        out,
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="DejaVu Sans Mono, Menlo, monospace" font-size="12">"#
    )?;
    writeln!(out, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(out, r#"<text x="24" y="30" font-weight="bold">{}</text>"#, xml(&report.summary()))?;
    writeln!(out, r#"<text x="{LEFT_OF_BARS}" y="60" fill="dimgray">{caption}</text>"#)?;
    draw_ring(out, ring)?;
    let pixels_per_share = BAR_WIDTH as f64 / report.scale();
    for (place, (&server, label)) in shown.iter().zip(&labels).enumerate() {
        let row = &report.servers[server];
        let x = LEFT_OF_BARS + place / ROWS_PER_COLUMN * column_width + label_width;
        let y = TOP_OF_BARS + place % ROWS_PER_COLUMN * row_height;
        writeln!(
            out,
            r#"<g transform="translate({x} {y})"><title>{}</title>"#,
            xml(&printable(row.address))
        )?;
        writeln!(out, r#"<text x="-{label_width}" y="10">{}</text>"#, xml(label))?;
        writeln!(
            out,
            r#"<rect width="{:.1}" height="12" fill="{}"/>"#,
            row.share * pixels_per_share,
            colour(server)
        )?;
        writeln!(
            out,
            r#"<path d="M{:.1} -1v14" stroke="black" stroke-width="1.5"/>"#,
            row.fair_share * pixels_per_share
        )?;
        writeln!(
            out,
            r#"<text x="{}" y="10">{}</text></g>"#,
            BAR_WIDTH + 8,
            xml(&percent(row.share))
        )?;
    }
    writeln!(out, "</svg>")
}

fn draw_ring(out: &mut impl Write, ring: &Ring) -> io::Result<()> {
    let slice_length = u32::MAX / SLICES + 1;
    let owners: Vec<usize> =
        (0..SLICES).map(|slice| ring.owner(slice * slice_length + slice_length / 2)).collect();
    let on_ring = |slices: f64| {
        let angle = TAU * slices / f64::from(SLICES);
        format!("{:.2} {:.2}", CENTRE.0 + RADIUS * angle.sin(), CENTRE.1 - RADIUS * angle.cos())
    };
    writeln!(out, r#"<g fill="none" stroke-width="44">"#)?;
    let mut start = 0.0;
    // In quarters, since an SVG arc cannot be a whole circle.
    for run in owners.chunks(owners.len() / 4).flat_map(|quarter| quarter.chunk_by(|a, b| a == b)) {
        let end = start + run.len() as f64;
        // Each arc runs on under the next, so that no seam shows.
        let (from, to, colour) = (on_ring(start), on_ring(end + 0.7), colour(run[0]));
        writeln!(out, r#"<path d="M{from}A{RADIUS} {RADIUS} 0 0 1 {to}" stroke="{colour}"/>"#)?;
        start = end;
    }
    writeln!(out, r#"</g><g text-anchor="middle" fill="dimgray">"#)?;
    let (x, y) = CENTRE;
    writeln!(out, r#"<text x="{x}" y="{}">0</text>"#, y - RADIUS - 30.0)?;
    writeln!(out, r#"<text x="{x}" y="{y}">the hash space, clockwise</text></g>"#)
}

/// Hues a golden angle apart stay distinct however many are taken.
fn colour(server: usize) -> String {
    format!("hsl({},65%,{}%)", (210 + server * 275 / 2) % 360, [48, 60, 40][server % 3])
}

fn label(address: &str) -> String {
    let address = printable(address);
    match address.char_indices().nth(LABEL_CHARACTERS) {
        Some((cut, _)) => format!("{}…", &address[..cut]),
        None => address,
    }
}

fn xml(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
