//! What `show --svg` and `diff --svg` draw.

use std::collections::{HashMap, HashSet};
use std::process::Command;

use crate::common::command::{file, ketama};
use crate::common::{equal_pool, naive, pool_text, stdout};

/// A titled group of shapes.
struct Group {
    title: String,
    texts: Vec<String>,
    bars: Vec<f64>,
}

fn groups(command: &mut Command) -> Vec<Group> {
    let picture = stdout(command.arg("--svg"));
    let picture = roxmltree::Document::parse(&picture).unwrap();
    let group = |group: roxmltree::Node| {
        let all = |tag| group.children().filter(move |node| node.has_tag_name(tag));
        let texts = |tag| all(tag).map(|node| node.text().unwrap().to_owned());
        Group {
            title: texts("title").collect(),
            texts: texts("text").collect(),
            bars: all("rect").map(|bar| bar.attribute("width").unwrap().parse().unwrap()).collect(),
        }
    };
    picture.descendants().filter(|node| node.has_tag_name("g")).map(group).collect()
}

fn percentage(text: &str) -> f64 {
    text.rsplit(' ').next().unwrap().trim_matches(['<', '%']).parse().unwrap()
}

/// The percentage of all positions for each pair of owners.
fn owners(old: &naive::Points, new: &naive::Points) -> HashMap<(usize, usize), f64> {
    let mut ends: Vec<u32> = old.iter().chain(new).map(|point| point.0).collect();
    ends.sort();
    let mut found = HashMap::new();
    for (end, before) in ends.iter().zip(ends.last().into_iter().chain(&ends)) {
        let [from, to] = [old, new].map(|points| naive::owner("libketama", points, *end));
        *found.entry((from, to)).or_default() +=
            f64::from(end.wrapping_sub(*before)) / 2_f64.powi(32) * 100.0;
    }
    found
}

#[test]
fn bars_are_distances_from_the_fair_share_the_highest_first() {
    let pool = equal_pool(20);
    let points = naive::libketama_points(&pool);
    let shares = owners(&points, &points);
    let list = file(pool_text(&pool));
    let rows = groups(&mut ketama("show", &list));
    let distances: Vec<f64> = rows.iter().map(|row| percentage(&row.texts[1])).collect();
    assert!(rows.len() == 20 && distances.is_sorted_by(|a, b| a >= b));
    for (row, distance) in rows.iter().zip(&distances) {
        let server = pool.iter().position(|server| server.0 == row.title).unwrap();
        assert!((20.0 * shares[&(server, server)] - 100.0 - distance).abs() < 0.051);
        assert!((row.bars[0] - distance.abs() * rows[0].bars[0] / distances[0]).abs() < 1.0);
    }
}

#[test]
fn traffic_adds_each_servers_load() {
    let pool = equal_pool(2);
    let (list, log) = (file(pool_text(&pool)), file("hot\t9\n"));
    let owner = naive::owner("libketama", &naive::libketama_points(&pool), naive::hash(b"hot"));
    let rows = groups(ketama("show", &list).arg("--traffic").arg(log.path()));
    assert_eq!(rows[0].title, pool[owner].0);
    assert_eq!(
        [&rows[0].texts[3..], &rows[1].texts[3..]],
        [["+100.0%", "100.00%"], ["-100.0%", "0.00%"]]
    );
}

#[test]
fn both_panels_have_one_scale() {
    let (list, log) = (file(pool_text(&equal_pool(3))), file("a\t9\nb\t2\nc\t1\n"));
    let rows = groups(ketama("show", &list).arg("--traffic").arg(log.path()));
    let scale = rows[0].bars[1] / percentage(&rows[0].texts[3]);
    for row in &rows {
        for (bar, figure) in row.bars.iter().zip([&row.texts[1], &row.texts[3]]) {
            assert!((bar - scale * percentage(figure).abs()).abs() < 1.0, "{bar} for {figure}");
        }
    }
}

#[test]
fn long_addresses_get_short_distinct_labels() {
    let long = "a-name-that-is-long-enough-to-fill-a-label.example";
    let spellings: [&dyn Fn(usize) -> String; 5] = [
        &|n| format!("cache-{n}.{long}:11211"),
        &|n| format!("{long}-{n}.{long}:11211"),
        &|n| format!("{long}:{n}"),
        &|n| format!("{long}-{}.{long}:{}", n / 2, n % 2),
        &|n| format!("{long}:11211 name={n}"),
    ];
    for spell in spellings {
        let lines: String = (0..150).map(|number| spell(number) + "\n").collect();
        let list = file(format!("#ketama dialect=stable\n{lines}"));
        let labels: HashSet<String> =
            groups(&mut ketama("show", &list)).iter().map(|row| row.texts[0].clone()).collect();
        assert_eq!(labels.len(), 100, "{}", spell(0));
        assert!(labels.iter().all(|label| label.chars().count() < 56));
        let has_port = |label: &String| {
            label
                .split(' ')
                .next()
                .unwrap()
                .rsplit_once(':')
                .is_some_and(|(_, port)| port.parse::<u16>().is_ok())
        };
        assert!(labels.iter().all(has_port), "{labels:?}");
        assert!(
            crate::common::stdout(ketama("show", &list).arg("--svg"))
                .contains("50 servers not shown")
        );
    }
    let [old, new] = [1, 2].map(|port| file(format!("{long}:{port}\n")));
    let drawn = groups(ketama("diff", &old).arg(new.path()));
    assert_ne!(drawn[0].texts, drawn[1].texts);
}

#[test]
fn ribbons_are_what_each_server_gives_to_each() {
    let (mut old, new) = (equal_pool(4), equal_pool(5));
    old[0].1 *= 3;
    let mut expected = owners(&naive::libketama_points(&old), &naive::libketama_points(&new));
    expected.retain(|(from, to), _| from != to);
    let [old_list, new_list] = [&old, &new].map(|pool| file(pool_text(pool)));
    let drawn = groups(ketama("diff", &old_list).arg(new_list.path()));
    assert_eq!(drawn.iter().filter(|group| group.texts.is_empty()).count(), expected.len());
    for ((from, to), amount) in expected {
        let pair = format!("{} to {}:", old[from].0, new[to].0);
        let ribbon = drawn.iter().find(|group| group.title.starts_with(&pair)).unwrap();
        assert!((percentage(&ribbon.title) - amount).abs() < 0.01, "{pair}");
    }
    assert!(groups(ketama("diff", &old_list).arg(old_list.path())).is_empty());
}

#[test]
fn the_smaller_givers_of_a_large_pool_are_drawn_as_one() {
    // Going from n to n + 1 buckets moves all but one key in n + 1, and the diff is sampled.
    let [old, new] = [99, 100].map(|count| {
        file(format!("#ketama dialect=gomemcache\n{}", pool_text(&equal_pool(count))))
    });
    let drawn = groups(ketama("diff", &old).arg(new.path()));
    let nodes: Vec<&Group> = drawn.iter().filter(|group| !group.texts.is_empty()).collect();
    assert_eq!(
        (nodes.len(), &nodes[11].title[..], &nodes[23].title[..]),
        (24, "88 others", "89 others")
    );
    let given: f64 = nodes[..12].iter().map(|node| percentage(&node.texts[0])).sum();
    let ribbons = crate::common::stdout(ketama("diff", &old).arg(new.path()).arg("--svg"))
        .matches("<path")
        .count();
    assert_eq!(ribbons, nodes.len(), "one each, so that none cross");
    assert!((given - 99.0).abs() < 0.3, "{given}");
}
