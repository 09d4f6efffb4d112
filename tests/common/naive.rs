//! Placement written the slowest, plainest way, sharing nothing with the library.

use md5::{Digest, Md5};

/// Position and server.
pub type Points = Vec<(u32, usize)>;

fn md5_words(bytes: &[u8]) -> Vec<u32> {
    Md5::digest(bytes).chunks(4).map(|word| u32::from_le_bytes(word.try_into().unwrap())).collect()
}

pub fn hash(key: &[u8]) -> u32 {
    md5_words(key)[0]
}

pub fn stable_points(pool: &[(String, u64)]) -> Points {
    let mut points = Points::new();
    for (server, (address, digests)) in pool.iter().enumerate() {
        for k in 0..*digests {
            points.extend(
                md5_words(format!("{address}-{k}").as_bytes())
                    .into_iter()
                    .map(|word| (word, server)),
            );
        }
    }
    points.sort_by_key(|point| point.0);
    points
}

pub fn libketama_points(pool: &[(String, u64)]) -> Points {
    let total: u64 = pool.iter().map(|server| server.1).sum();
    let digests = |weight: u64| {
        (((weight as f32 / total as f32) as f64 * 40.0 * pool.len() as f64) as f32).floor()
    };
    let counted: Vec<_> =
        pool.iter().map(|(address, weight)| (address.clone(), digests(*weight) as u64)).collect();
    stable_points(&counted)
}

/// What `ketama_print_continuum` prints.
pub fn printed(pool: &[(String, u64)]) -> String {
    let points = libketama_points(pool);
    let lines: String = points
        .iter()
        .map(|&(position, server)| format!("{} ({position})\n", pool[server].0))
        .collect();
    format!("Numpoints in continuum: {}\n{lines}", points.len())
}

/// The owner of a position among ascending points, by the dialect's rule.
pub fn owner(dialect: &str, points: &[(u32, usize)], position: u32) -> usize {
    let up = points.iter().position(|point| point.0 >= position).unwrap_or(0);
    let (next, previous) = (points[up], points[(up + points.len() - 1) % points.len()]);
    match dialect {
        "dalli" => points.iter().rfind(|point| point.0 <= position).or(points.last()).unwrap().1,
        "haproxy" if position.wrapping_sub(previous.0) <= next.0.wrapping_sub(position) => {
            previous.1
        }
        _ => next.1,
    }
}
