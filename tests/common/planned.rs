//! A planned file read and measured from its documented format, sharing nothing with the library.

use std::collections::HashMap;

pub const SPACE: u64 = 1 << 32;

/// Each point's position and its server's address, ascending.
pub struct Planned(pub Vec<(u64, String)>);

fn words(base64: &str) -> Vec<u64> {
    let alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let (mut words, mut bits, mut count) = (Vec::new(), 0, 0);
    for digit in base64.chars() {
        (bits, count) = (bits << 6 | alphabet.find(digit).unwrap() as u64, count + 6);
        if count >= 32 {
            count -= 32;
            words.push(bits >> count);
            bits &= (1 << count) - 1;
        }
    }
    words
}

impl Planned {
    pub fn read(text: &[u8]) -> Self {
        let mut points = Vec::new();
        for line in
            String::from_utf8_lossy(text).lines().filter(|line| !line.trim().starts_with('#'))
        {
            let mut fields = line.split('\t');
            let address = fields.next().unwrap();
            let words =
                fields.find_map(|field| field.strip_prefix("points=")).map_or(vec![0; 2], words);
            points
                .extend(words[..words.len() - 2].iter().map(|&point| (point, address.to_owned())));
        }
        points.sort();
        Self(points)
    }

    pub fn owner(&self, position: u64) -> &str {
        &self.0[self.0.partition_point(|point| point.0 < position) % self.0.len()].1
    }

    /// The positions that go from each server here to each in `new`, the same one included.
    pub fn flows<'a>(&'a self, new: &'a Self) -> HashMap<(&'a str, &'a str), u64> {
        let mut ends: Vec<u64> =
            self.0.iter().chain(&new.0).map(|point| point.0).chain([SPACE - 1]).collect();
        ends.sort();
        let (mut flows, mut start) = (HashMap::new(), 0);
        for end in ends {
            *flows.entry((self.owner(end), new.owner(end))).or_default() += end + 1 - start;
            start = end + 1;
        }
        flows
    }

    pub fn holdings(&self) -> HashMap<&str, u64> {
        self.flows(self).into_iter().map(|((server, _), held)| (server, held)).collect()
    }

    /// The most that the failure of one server adds to another, as a fraction of what that one has.
    pub fn worst_failover_gain(&self) -> f64 {
        let (points, mut gains) = (&self.0, HashMap::<_, u64>::new());
        for (index, (position, failed)) in points.iter().enumerate() {
            let heir =
                (index..).map(|later| &points[later % points.len()].1).find(|heir| *heir != failed);
            let previous = points[(index + points.len() - 1) % points.len()].0;
            *gains.entry((failed, heir.unwrap())).or_default() +=
                (position + SPACE - previous) % SPACE;
        }
        let holdings = self.holdings();
        gains
            .iter()
            .map(|(pair, &gain)| gain as f64 / holdings[pair.1.as_str()] as f64)
            .fold(0.0, f64::max)
    }
}
