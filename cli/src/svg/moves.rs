//! Who gives keys to whom: givers on the left, takers on the right, and ribbons between them.

use std::collections::BTreeMap;
use std::io::{self, Write};

use ketama::{Change, Diff};

use super::canvas::{BOLD, COLOURS, Canvas, GREY, LEFT, LINE_HEIGHT, MARGIN, RIGHT, width_of};
use super::labels;
use crate::io::output::percent;

/// On each side. The last stands for all the rest.
const MOST_NODES: usize = 12;
/// More ribbons than this would be a tangle, so they are drawn as one bundle.
const MOST_PAIRS: usize = 40;
const NODE_WIDTH: f64 = 8.0;
const RIBBON_LENGTH: f64 = 320.0;
/// The thickness of all the ribbons together.
const THICKNESS: f64 = 240.0;

type Amount = fn(&Change<'_>) -> f64;

struct Node {
    title: String,
    label: String,
    amount: f64,
}

/// The givers or the takers, the greatest first.
struct Side {
    nodes: Vec<Node>,
    /// For each of the diff's changes.
    node_of: Vec<usize>,
}

pub fn draw(
    out: &mut impl Write,
    diff: &Diff<'_>,
    requests: Option<(f64, &str)>,
) -> io::Result<()> {
    let [moved, least, needless] =
        [diff.moved(), diff.least_possible(), diff.needless()].map(percent);
    let mut heading = vec![match diff.needless() > 0.0 {
        true => format!(
            "{moved} of the keys move, {needless} needlessly; the new shares need only {least}"
        ),
        false => format!("{moved} of the keys move; the new shares need {least}"),
    }];
    heading.extend(
        requests.map(|(moved, unit)| format!("{} of the {unit} would miss.", percent(moved))),
    );
    if !diff.is_exact() {
        heading.push("The figures are sampled, not exact.".to_owned());
    }
    if diff.moved() == 0.0 {
        return Canvas::new(out, (0.0, Canvas::heading_height(&heading)), &heading)?.finish();
    }
    let [givers, takers] = sides(diff.changes());
    let mut flows = vec![vec![0.0; takers.nodes.len()]; givers.nodes.len()];
    for (from, to, amount) in diff.moves() {
        flows[givers.node_of[from]][takers.node_of[to]] += amount;
    }

    let is_bundled = flows.iter().flatten().filter(|&&amount| amount > 0.0).count() > MOST_PAIRS;
    if is_bundled {
        heading.push("Too many pairs to draw apart: each ribbon is one server's total.".to_owned());
    }

    let scale = THICKNESS / diff.moved();
    let top = Canvas::heading_height(&heading) + LINE_HEIGHT;
    let height = givers.height(scale).max(takers.height(scale));
    let left = MARGIN + givers.label_width() + 2.0 * NODE_WIDTH;
    let right = left + RIBBON_LENGTH;
    let width = right + 2.0 * NODE_WIDTH + takers.label_width() + MARGIN;
    let mut canvas = Canvas::new(out, (width, top + height + MARGIN), &heading)?;
    canvas.text((left - 5.0 * NODE_WIDTH, top - 0.6 * LINE_HEIGHT), BOLD, "gives")?;
    canvas.text((right, top - 0.6 * LINE_HEIGHT), BOLD, "takes")?;

    // Colour follows the side with fewer servers, where it can tell them apart.
    let is_by_giver = givers.nodes.len() < takers.nodes.len();
    let colour = |node: usize| COLOURS.get(node).copied().unwrap_or(GREY);
    let [mut from_tops, mut to_tops] = [&givers, &takers].map(|side| side.tops(scale, top, height));
    for (side, tops, x, label_x, style, is_coloured) in [
        (&givers, &from_tops, left - NODE_WIDTH, left - 2.0 * NODE_WIDTH, RIGHT, is_by_giver),
        (&takers, &to_tops, right, right + 2.0 * NODE_WIDTH, LEFT, !is_by_giver),
    ] {
        for (number, (node, &y)) in side.nodes.iter().zip(tops).enumerate() {
            let (size, fill) =
                (node.amount * scale, if is_coloured { colour(number) } else { GREY });
            canvas.titled(&node.title, |canvas| {
                canvas.rectangle((x, y), (NODE_WIDTH, size.max(1.0)), fill)?;
                canvas.text((label_x, y + size / 2.0), style, &node.label)
            })?;
        }
    }
    if is_bundled {
        let middle = left.midpoint(right);
        for (side, tops, x, is_coloured) in
            [(&givers, &from_tops, left, is_by_giver), (&takers, &to_tops, right, !is_by_giver)]
        {
            let mut y = top + (height - THICKNESS) / 2.0;
            for (number, (node, &node_top)) in side.nodes.iter().zip(tops).enumerate() {
                let fill = if is_coloured { colour(number) } else { GREY };
                canvas.ribbon((x, node_top), (middle, y), (node.amount * scale).max(0.3), fill)?;
                y += node.amount * scale;
            }
        }
        return canvas.finish();
    }
    for (from, amounts) in flows.iter().enumerate() {
        for (to, &amount) in amounts.iter().enumerate().filter(|(_, amount)| **amount > 0.0) {
            let (giver, taker) = (&givers.nodes[from].title, &takers.nodes[to].title);
            let (start, end) = ((left, from_tops[from]), (right, to_tops[to]));
            let fill = colour(if is_by_giver { from } else { to });
            canvas.titled(&format!("{giver} to {taker}: {}", percent(amount)), |canvas| {
                canvas.ribbon(start, end, (amount * scale).max(0.3), fill)
            })?;
            from_tops[from] += amount * scale;
            to_tops[to] += amount * scale;
        }
    }
    canvas.finish()
}

/// The changes that have some of an amount, the greatest first.
fn ranked(changes: &[Change<'_>], amount_of: Amount) -> Vec<usize> {
    let amount = |index: &usize| amount_of(&changes[*index]);
    let mut ranked: Vec<usize> = (0..changes.len()).filter(|index| amount(index) > 0.0).collect();
    ranked.sort_by(|a, b| amount(b).total_cmp(&amount(a)));
    ranked
}

/// Givers and takers are labelled together, so that none is mistaken for one on the other side.
fn sides(changes: &[Change<'_>]) -> [Side; 2] {
    let amounts: [Amount; 2] = [|change| change.lost, |change| change.gained];
    let rankings = amounts.map(|amount_of| ranked(changes, amount_of));
    let named = rankings.iter().flat_map(|ranking| ranking.iter().take(MOST_NODES));
    let labels =
        labels::distinct(named.map(|&index| (index, changes[index].server.shown_address())));
    [0, 1].map(|side| Side::new(changes, &rankings[side], amounts[side], &labels))
}

impl Side {
    fn new(
        changes: &[Change<'_>],
        all: &[usize],
        amount_of: Amount,
        labels: &BTreeMap<usize, String>,
    ) -> Self {
        let (named, rest) =
            all.split_at(if all.len() > MOST_NODES { MOST_NODES - 1 } else { all.len() });
        let amount = |index: &usize| amount_of(&changes[*index]);
        let node = |title: &str, label: &str, amount: f64| Node {
            title: title.to_owned(),
            label: format!("{label} {}", percent(amount)),
            amount,
        };
        let mut side = Self { nodes: Vec::new(), node_of: vec![named.len(); changes.len()] };
        for index in named {
            side.node_of[*index] = side.nodes.len();
            side.nodes.push(node(
                changes[*index].server.shown_address(),
                &labels[index],
                amount(index),
            ));
        }
        if !rest.is_empty() {
            let others = format!("{} others", rest.len());
            side.nodes.push(node(&others, &others, rest.iter().map(amount).sum()));
        }
        side
    }

    fn label_width(&self) -> f64 {
        width_of(self.nodes.iter().map(|node| &node.label))
    }

    /// Each node has room for its label.
    fn slots(&self, scale: f64) -> impl Iterator<Item = f64> {
        self.nodes.iter().map(move |node| (node.amount * scale + 6.0).max(LINE_HEIGHT))
    }

    fn height(&self, scale: f64) -> f64 {
        self.slots(scale).sum()
    }

    /// Where the nodes start, with the side centred in `height`.
    fn tops(&self, scale: f64, top: f64, height: f64) -> Vec<f64> {
        let mut end = top + (height - self.height(scale)) / 2.0;
        let top_of = |(node, slot): (&Node, f64)| {
            end += slot;
            end - slot.midpoint(node.amount * scale)
        };
        self.nodes.iter().zip(self.slots(scale)).map(top_of).collect()
    }
}
