//! The few shapes that the pictures are made of. All text is escaped here.

use std::io::{self, Write};

use crate::io::output::printable;

pub const MARGIN: f64 = 24.0;
pub const LINE_HEIGHT: f64 = 18.0;

// From Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
pub const BLUE: &str = "#0072b2";
pub const RED: &str = "#d55e00";
pub const COLOURS: [&str; 6] = [BLUE, "#e69f00", "#009e73", "#cc79a7", "#56b4e9", RED];
pub const GREY: &str = "#767676";

/// How text is set, as attributes.
pub const LEFT: &str = "";
pub const RIGHT: &str = r#" text-anchor="end""#;
pub const BOLD: &str = r#" font-weight="bold""#;
pub const FAINT: &str = r##" fill="#666""##;
pub const FAINT_CENTRED: &str = r##" fill="#666" text-anchor="middle""##;

pub type Place = (f64, f64);

pub struct Canvas<'a>(&'a mut dyn Write);

/// Of the widest of some texts, in the pictures' monospaced font.
pub fn width_of<'a>(texts: impl IntoIterator<Item = &'a String>) -> f64 {
    let cells = |text: &String| text.chars().map(|c| if c < '\u{2e80}' { 1 } else { 2 }).sum();
    7.3 * texts.into_iter().map(cells).max().unwrap_or(0_u32) as f64
}

fn xml(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

impl<'a> Canvas<'a> {
    /// The heading takes the top [`heading_height`](Self::heading_height).
    pub fn new(out: &'a mut dyn Write, size: Place, heading: &[String]) -> io::Result<Self> {
        let (width, height) = (size.0.max(width_of(heading) + 2.0 * MARGIN).ceil(), size.1.ceil());
        writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="DejaVu Sans Mono, Menlo, monospace" font-size="12">"#
        )?;
        writeln!(out, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
        let mut canvas = Self(out);
        for (number, line) in heading.iter().enumerate() {
            let place = (MARGIN, MARGIN + number as f64 * LINE_HEIGHT);
            canvas.text(place, if number == 0 { BOLD } else { FAINT }, line)?;
        }
        Ok(canvas)
    }

    pub fn heading_height(heading: &[String]) -> f64 {
        MARGIN + heading.len() as f64 * LINE_HEIGHT
    }

    /// `y` is the middle of the line.
    pub fn text(&mut self, (x, y): Place, style: &str, text: &str) -> io::Result<()> {
        writeln!(self.0, r#"<text x="{x:.1}" y="{:.1}"{style}>{}</text>"#, y + 4.0, xml(text))
    }

    pub fn rectangle(
        &mut self,
        (x, y): Place,
        (width, height): Place,
        fill: &str,
    ) -> io::Result<()> {
        writeln!(
            self.0,
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{fill}"/>"#
        )
    }

    /// The places are its upper corners.
    pub fn ribbon(&mut self, from: Place, to: Place, thickness: f64, fill: &str) -> io::Result<()> {
        let ((x0, y0), (x1, y1), x) = (from, to, from.0.midpoint(to.0));
        let (y2, y3) = (y1 + thickness, y0 + thickness);
        writeln!(
            self.0,
            r#"<path d="M{x0:.1} {y0:.1}C{x:.1} {y0:.1} {x:.1} {y1:.1} {x1:.1} {y1:.1}V{y2:.1}C{x:.1} {y2:.1} {x:.1} {y3:.1} {x0:.1} {y3:.1}Z" fill="{fill}" opacity="0.55"/>"#
        )
    }

    /// A browser shows the title over whatever `draw` makes.
    pub fn titled(
        &mut self,
        title: &str,
        draw: impl FnOnce(&mut Self) -> io::Result<()>,
    ) -> io::Result<()> {
        writeln!(self.0, "<g><title>{}</title>", xml(title))?;
        draw(self)?;
        writeln!(self.0, "</g>")
    }

    pub fn finish(self) -> io::Result<()> {
        writeln!(self.0, "</svg>")
    }
}
