//! A ring as a flat list: spans that ascend and cover the hash's values.

/// The values from `start` up to `end`, which is not included.
#[derive(Clone, Copy)]
pub struct Span {
    pub start: u64,
    pub end: u64,
    pub owner: usize,
}

impl Span {
    pub fn length(&self) -> u64 {
        self.end - self.start
    }
}

/// The indexes of each server's spans.
pub fn by_owner(spans: &[Span], servers: usize) -> Vec<Vec<usize>> {
    let mut indexes = vec![Vec::new(); servers];
    spans.iter().enumerate().for_each(|(index, span)| indexes[span.owner].push(index));
    indexes
}

/// What changes hands between two rings: each span with its new owner, and the old one.
pub fn transfers(old: &[Span], new: &[Span]) -> Vec<(Span, usize)> {
    let (mut old, mut new, mut found) = (old.iter().peekable(), new.iter().peekable(), Vec::new());
    while let Some((&&from, &&to)) = old.peek().zip(new.peek()) {
        let shared =
            Span { start: from.start.max(to.start), end: from.end.min(to.end), owner: to.owner };
        if from.owner != to.owner && shared.length() > 0 {
            found.push((shared, from.owner));
        }
        old.next_if(|span| span.end == shared.end);
        new.next_if(|span| span.end == shared.end);
    }
    found
}

pub fn values_moved(old: &[Span], new: &[Span]) -> u64 {
    transfers(old, new).iter().map(|(span, _)| span.length()).sum()
}

/// The patches ascend, and each lies within one span.
pub fn patched(spans: &[Span], patches: impl Iterator<Item = Span>) -> Vec<Span> {
    let (mut patches, mut result) = (patches.peekable(), Vec::new());
    for &(mut span) in spans {
        while let Some(patch) = patches.next_if(|patch| patch.start < span.end) {
            result.extend([Span { end: patch.start, ..span }, patch]);
            span.start = patch.end;
        }
        result.push(span);
    }
    result.retain(|span| span.length() > 0);
    result
}
