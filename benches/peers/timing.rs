//! Rows that take turns, so that a change in the machine's speed falls on all alike.

use std::hint::black_box;
use std::time::Instant;

const ROUNDS: usize = 21;

type Row<'a> = (String, Box<dyn FnMut() -> f64 + 'a>);

#[derive(Default)]
pub struct Race<'a>(Vec<Row<'a>>);

impl<'a> Race<'a> {
    /// A row whose `body` does `operations` of the thing measured.
    pub fn time<T>(
        &mut self,
        name: impl Into<String>,
        operations: usize,
        mut body: impl FnMut() -> T + 'a,
    ) {
        self.measure(name, move || {
            // Once untimed, so that no row pays for the caches that the one before it emptied.
            black_box(body());
            let start = Instant::now();
            black_box(body());
            start.elapsed().as_nanos() as f64 / operations as f64
        });
    }

    /// A row that returns its own nanoseconds.
    pub fn measure(&mut self, name: impl Into<String>, body: impl FnMut() -> f64 + 'a) {
        self.0.push((name.into(), Box::new(body)));
    }

    pub fn run(mut self, title: &str) {
        let rounds: Vec<Vec<f64>> =
            (0..ROUNDS).map(|_| self.0.iter_mut().map(|(_, body)| body()).collect()).collect();
        println!("\n{title}");
        for (row, (name, _)) in self.0.iter().enumerate() {
            let time = median(rounds.iter().map(|round| round[row]));
            let ratio = median(rounds.iter().map(|round| round[0] / round[row]));
            println!("  {name:<44}{time:>12.1} ns{ratio:>9.2}x");
        }
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
