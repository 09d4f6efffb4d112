//! How many items a server would evict to take in more.
//!
//! memcached keeps each item in a chunk of the smallest class that fits, and gives the classes
//! their chunks a page at a time. Once no page is left, each new item evicts one of its class.

use std::collections::BTreeMap;

use crate::wire::reply::Table;

const PAGE: f64 = 1024.0 * 1024.0;
/// Of an item, before its key and value.
const HEADER: f64 = 48.0;

/// How many items there are of each size.
pub type Sizes = BTreeMap<u32, i64>;
type Figures<'a> = BTreeMap<&'a str, f64>;

fn figure(figures: &Figures, name: &str) -> f64 {
    figures.get(name).copied().unwrap_or(0.0)
}

/// From class 1 on.
fn chunk_sizes(settings: &Figures) -> Vec<f64> {
    let factor = figure(settings, "growth_factor").max(1.01);
    let largest = figure(settings, "slab_chunk_max").max(1024.0);
    let aligned = |size: f64| (size.floor() / 8.0).ceil() * 8.0;
    let first = aligned(HEADER + figure(settings, "chunk_size"));
    let sizes = std::iter::successors(Some(first), |&size| Some(aligned(size * factor)));
    sizes.take(62).take_while(|&size| size < largest / factor).chain([largest]).collect()
}

pub fn evictions_for(arriving: &Sizes, slabs: &Table, settings: &Table) -> u64 {
    let slabs = slabs.figures();
    let settings = settings.figures();
    let chunks = chunk_sizes(&settings);
    let mut wanted = vec![0.0; chunks.len()];
    let mut items = vec![0.0; chunks.len()];
    for (&size, &count) in arriving {
        let class = chunks.partition_point(|&chunk| chunk < size.into()).min(chunks.len() - 1);
        wanted[class] += count as f64 * (f64::from(size) / chunks[class]).ceil();
        items[class] += count as f64;
    }
    // An item that is larger than any chunk takes several.
    let items_a_chunk: Vec<f64> =
        items.iter().zip(&wanted).map(|(items, chunks)| items / chunks.max(1.0)).collect();
    let mut pages_in_use = 0.0;
    for (class, wanted) in wanted.iter_mut().enumerate() {
        let of_class = |name| figure(&slabs, &format!("{}:{name}", class + 1));
        *wanted = (*wanted - of_class("free_chunks")).max(0.0);
        pages_in_use += of_class("total_pages");
    }
    let in_a_page = |class: usize| (PAGE / chunks[class]).floor().max(1.0);
    let pages = |class: usize| (wanted[class] / in_a_page(class)).ceil();
    let needed: f64 = (0..chunks.len()).map(pages).sum();
    let free = (figure(&settings, "maxbytes") / PAGE - pages_in_use).floor().max(0.0);
    // The classes fill side by side, so each gets its part of the free pages.
    let granted = (free / needed).min(1.0);
    let left_over = |class| (wanted[class] - granted * pages(class) * in_a_page(class)).max(0.0);
    (0..chunks.len()).map(|class| left_over(class) * items_a_chunk[class]).sum::<f64>().round()
        as u64
}
