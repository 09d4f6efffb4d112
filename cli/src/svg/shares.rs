//! How far each server is from its fair share of the keys, and of the requests.

use std::io::{self, Write};

use super::canvas::{
    BLUE, BOLD, Canvas, FAINT, FAINT_CENTRED, GREY, LEFT, LINE_HEIGHT, MARGIN, Place, RED, RIGHT,
    width_of,
};
use super::labels;
use crate::io::output::{counted, percent};
use crate::shares::{Report, Row};

const MOST_ROWS: usize = 100;
const BARS_WIDTH: f64 = 280.0;
const PANEL_WIDTH: f64 = BARS_WIDTH + 190.0;

/// One column of bars.
struct Panel {
    title: &'static str,
    amount: fn(&Row<'_>) -> f64,
    /// How far over the fair share the axis goes. It goes as far under, or to nothing.
    reach: f64,
}

pub fn draw(out: &mut impl Write, report: &Report<'_>) -> io::Result<()> {
    let mut heading = vec![report.summary()];
    let mut panels = vec![Panel::new("keys", |row| row.share, report)];
    if let Some(traffic) = &report.traffic {
        let (requests, unit, peak) = (traffic.requests, traffic.unit, traffic.peak_to_fair);
        heading.push(format!(
            "{requests} {unit}; the busiest server has {peak:.3} times its fair load"
        ));
        panels.push(Panel::new(unit, |row| row.load.unwrap_or_default(), report));
    }
    // One scale, so that bars can be compared across the panels.
    let reach = panels.iter().map(|panel| panel.reach).fold(0.0, f64::max);
    panels.iter_mut().for_each(|panel| panel.reach = reach);
    let mut shown: Vec<(usize, &Row<'_>)> = report.servers.iter().enumerate().collect();
    let rank = |row| panels[panels.len() - 1].rank(row);
    shown.sort_by(|a, b| rank(b.1).total_cmp(&rank(a.1)));
    let omitted = shown.len().saturating_sub(MOST_ROWS);
    if omitted > 0 {
        shown.drain(MOST_ROWS / 2..MOST_ROWS / 2 + omitted);
        heading.push(format!("The {0} highest and the {0} lowest are shown.", MOST_ROWS / 2));
    }
    let gap = if omitted > 0 { 2 } else { 0 };
    let labels = labels::distinct(shown.iter().map(|&(index, row)| (index, row.address)));

    let left = 2.0 * MARGIN + width_of(labels.values());
    let left_of = |panel: usize| left + panel as f64 * PANEL_WIDTH;
    let top = Canvas::heading_height(&heading) + 2.0 * LINE_HEIGHT;
    let (width, height) = (left_of(panels.len()), (shown.len() + gap) as f64 * LINE_HEIGHT);
    let mut canvas = Canvas::new(out, (width, top + height + MARGIN), &heading)?;
    for stripe in (0..shown.len() + gap).step_by(2) {
        let corner = (MARGIN / 2.0, top + stripe as f64 * LINE_HEIGHT);
        canvas.rectangle(corner, (width - MARGIN, LINE_HEIGHT), "#f4f4f4")?;
    }
    for (number, panel) in panels.iter().enumerate() {
        panel.draw_axis(&mut canvas, (left_of(number), top), height)?;
    }
    if omitted > 0 {
        let y = top + (MOST_ROWS / 2) as f64 * LINE_HEIGHT;
        canvas.rectangle((0.0, y), (width, gap as f64 * LINE_HEIGHT), "#ddd")?;
        canvas.text(
            (MARGIN, y + LINE_HEIGHT),
            BOLD,
            &format!("… {} not shown here …", counted(omitted, "server")),
        )?;
    }
    for (place, (index, row)) in shown.iter().enumerate() {
        let place = if place < MOST_ROWS / 2 { place } else { place + gap };
        let y = top + (place as f64 + 0.5) * LINE_HEIGHT;
        canvas.titled(row.address, |canvas| {
            canvas.text((MARGIN, y), LEFT, &labels[index])?;
            let mut panels = panels.iter().enumerate();
            panels.try_for_each(|(number, panel)| panel.draw_bar(canvas, (left_of(number), y), row))
        })?;
    }
    canvas.finish()
}

impl Panel {
    fn new(title: &'static str, amount: fn(&Row<'_>) -> f64, report: &Report<'_>) -> Self {
        let ratios = report.servers.iter().filter_map(|row| row.over_fair(amount(row)));
        let furthest = ratios.map(|ratio| (ratio - 1.0).abs()).fold(0.0, f64::max);
        // No finer than 5%, so that a balanced pool looks balanced.
        let mut round =
            (0..).flat_map(|power| [0.05, 0.1, 0.2, 0.3].map(|step| step * 10_f64.powi(power)));
        Self { title, amount, reach: round.find(|&reach| reach >= furthest).unwrap_or(furthest) }
    }

    /// A server of weight 0 that still has keys comes first.
    fn rank(&self, row: &Row<'_>) -> f64 {
        let amount = (self.amount)(row);
        row.over_fair(amount).unwrap_or(if amount > 0.0 { f64::MAX } else { 1.0 })
    }

    fn offset(&self, distance: f64) -> f64 {
        let under = self.reach.min(1.0);
        BARS_WIDTH * (distance + under) / (self.reach + under)
    }

    fn draw_axis(&self, canvas: &mut Canvas<'_>, (x, y): Place, height: f64) -> io::Result<()> {
        let title = format!("{}: distance from the fair share", self.title);
        canvas.text((x, y - 1.6 * LINE_HEIGHT), BOLD, &title)?;
        let above = y - 0.6 * LINE_HEIGHT;
        for distance in [-self.reach.min(1.0), 0.0, self.reach] {
            let (x, is_fair) = (x + self.offset(distance), distance == 0.0);
            canvas.rectangle((x - 0.5, y), (1.0, height), if is_fair { GREY } else { "#ddd" })?;
            if is_fair {
                canvas.text((x, above), FAINT_CENTRED, "fair")?;
            } else if (self.offset(distance) - self.offset(0.0)).abs() > 40.0 {
                canvas.text((x, above), FAINT_CENTRED, &format!("{:+.0}%", 100.0 * distance))?;
            }
        }
        canvas.text((x + BARS_WIDTH + 92.0, above), FAINT, " share")
    }

    fn draw_bar(&self, canvas: &mut Canvas<'_>, (x, y): Place, row: &Row<'_>) -> io::Result<()> {
        let amount = (self.amount)(row);
        let figure = match row.over_fair(amount).map(|ratio| ratio - 1.0) {
            None => "weight 0".to_owned(),
            Some(distance) if distance.abs() < 0.0005 => "0.0%".to_owned(),
            Some(distance) => {
                let (fair, end) = (self.offset(0.0), self.offset(distance));
                let colour = if distance > 0.0 { RED } else { BLUE };
                canvas.rectangle(
                    (x + fair.min(end), y - 6.0),
                    ((end - fair).abs(), 12.0),
                    colour,
                )?;
                format!("{:+.1}%", 100.0 * distance)
            }
        };
        canvas.text((x + BARS_WIDTH + 72.0, y), RIGHT, &figure)?;
        canvas.text((x + BARS_WIDTH + 136.0, y), RIGHT, &percent(amount))
    }
}
