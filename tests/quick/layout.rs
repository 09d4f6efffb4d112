//! The source keeps to the layout in docs/architecture.md.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::common::project;

/// The library's modules. Each may use only those before it.
const LAYERS: [&str; 11] = [
    "hash", "report", "memory", "list", "dialect", "reader", "ring", "load", "measure", "plan",
    "ffi",
];

/// What each file or module imports.
type Graph = BTreeMap<String, BTreeSet<String>>;

/// Each file's text, by its path from the directory without the extension.
fn sources(directory: &Path, extensions: &[&str]) -> Vec<(String, String)> {
    fn below(path: PathBuf) -> Vec<PathBuf> {
        let Ok(entries) = fs::read_dir(&path) else { return vec![path] };
        entries.flat_map(|entry| below(entry.unwrap().path())).collect()
    }
    let read = |path: PathBuf| {
        extensions.contains(&path.extension()?.to_str()?).then_some(())?;
        let name = path.strip_prefix(directory).unwrap().with_extension("");
        Some((name.to_str()?.to_owned(), fs::read_to_string(&path).unwrap()))
    };
    below(directory.into()).into_iter().filter_map(read).collect()
}

/// `a::{b, c::d}` gives `a::b` and `a::c::d`.
fn expanded(tree: &str) -> Vec<String> {
    let (mut prefixes, mut paths, mut word) = (vec![String::new()], Vec::new(), String::new());
    for character in tree.chars().chain([',']) {
        let path = || format!("{}{}", prefixes.last().unwrap(), word.trim());
        match character {
            '{' => prefixes.push(path()),
            ',' | '}' if !word.trim().is_empty() => paths.push(path()),
            ',' | '}' => {}
            _ => word.push(character),
        }
        if "{,}".contains(character) {
            word.clear();
            prefixes.truncate(prefixes.len() - usize::from(character == '}'));
        }
    }
    paths
}

/// A module that only passes a name on does not import it: whoever uses the name does.
fn rust_graph(directory: &str) -> Graph {
    let (mut uses, mut passed_on) = (BTreeMap::new(), BTreeMap::new());
    for (name, text) in sources(&project(directory), &["rs"]) {
        let mut module: Vec<&str> = name.split('/').collect();
        module.pop_if(|last| ["mod", "lib", "main"].contains(last));
        let absolute = |path: &str| {
            let mut whole = module.clone();
            for part in path.split(" as ").next().unwrap().split("::") {
                match part {
                    "crate" => whole.clear(),
                    "super" => drop(whole.pop()),
                    "self" => {}
                    _ => whole.push(part),
                }
            }
            whole.join("/")
        };
        let lines = text.lines().map(str::trim).filter(|line| !line.starts_with("//"));
        let (code, mut paths) = (Vec::from_iter(lines).join("\n"), Vec::new());
        for statement in code.split(';') {
            let visibility = |at: usize| statement[..at].rsplit('\n').next().unwrap();
            let start = statement
                .match_indices("use ")
                .map(|found| found.0)
                .find(|&at| ["", "pub ", "pub(crate) ", "pub(super) "].contains(&visibility(at)));
            let in_code = statement.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
            match start.map(|at| (visibility(at), &statement[at..])) {
                Some((visibility, tree)) if !visibility.is_empty() => {
                    for path in expanded(&tree[4..]) {
                        let name = path.rsplit([':', ' ']).next().unwrap();
                        passed_on.insert(absolute(name), absolute(&path));
                    }
                }
                Some((_, tree)) => paths.extend(expanded(&tree[4..]).iter().map(|it| absolute(it))),
                None => paths.extend(in_code.filter(|word| word.contains("::")).map(absolute)),
            }
        }
        uses.insert(module.join("/"), paths);
    }
    let module_of = |mut path: String| {
        while !uses.contains_key(&path) {
            path = match passed_on.get(&path).filter(|source| **source != path) {
                Some(source) => source.clone(),
                None => path.rsplit_once('/').map_or("", |parts| parts.0).to_owned(),
            };
        }
        path
    };
    let imports = |paths: &Vec<String>| paths.iter().cloned().map(module_of).collect();
    uses.iter().map(|(module, paths)| (module.clone(), imports(paths))).collect()
}

/// For a language in which a file names another by `mention` of that one's name.
fn graph_by_names(directory: &str, extensions: &[&str], mention: fn(&str, &str) -> bool) -> Graph {
    let (files, mut graph) = (sources(&project(directory), extensions), Graph::new());
    for (name, text) in &files {
        let named = files.iter().filter(|(other, _)| mention(text, other));
        graph.entry(name.clone()).or_default().extend(named.map(|(other, _)| other.clone()));
    }
    graph
}

fn top_level(graph: &Graph) -> Graph {
    let top = |module: &String| module.split('/').next().unwrap().to_owned();
    let mut tops = Graph::new();
    for (module, imports) in graph {
        tops.entry(top(module)).or_default().extend(imports.iter().map(top));
    }
    tops
}

/// What is left once all that is in no circle has been taken away.
fn circles(mut graph: Graph) -> Graph {
    graph.iter_mut().for_each(|(name, imports)| _ = imports.remove(name));
    assert!(graph.values().any(|imports| !imports.is_empty()), "no import was found");
    loop {
        let before = graph.clone();
        let is_imported = |name: &String| before.values().any(|imports| imports.contains(name));
        graph.retain(|name, imports| {
            imports.retain(|other| before.contains_key(other));
            !imports.is_empty() && is_imported(name)
        });
        if graph == before {
            return graph;
        }
    }
}

#[test]
fn a_module_of_the_library_imports_only_from_earlier_ones() {
    let graph = top_level(&rust_graph("src"));
    assert_eq!(graph.len(), LAYERS.len() + 1);
    for (place, layer) in LAYERS.into_iter().enumerate() {
        assert!(graph[layer].iter().all(|used| LAYERS[..=place].contains(&&**used)), "{layer}");
    }
}

#[test]
fn no_files_or_folders_import_each_other() {
    let rust = ["src", "cli/src", "warm/src", "python/src"].map(rust_graph);
    let includes = |text: &str, name: &str| text.contains(&format!("#include \"{name}.h\""));
    let others = [
        graph_by_names("php-ext", &["c", "h"], includes),
        graph_by_names("lua", &["c", "h"], includes),
        graph_by_names("lua", &["lua"], |text, name| {
            text.contains(&format!("require(\"{}\")", name.replace('/', ".")))
        }),
        graph_by_names("python/ketama", &["py", "pyi"], |text, name| {
            text.contains(&format!("from .{name} import"))
        }),
        graph_by_names("java/src/main", &["java"], |text, name| {
            let code = text.lines().filter(|line| !line.trim_start().starts_with(['/', '*']));
            let unquoted = code.flat_map(|line| line.split('"').step_by(2));
            let mut words = unquoted.flat_map(|line| line.split(|c: char| !c.is_alphanumeric()));
            words.any(|word| name.rsplit('/').next() == Some(word))
        }),
    ];
    let all = rust.iter().map(top_level).chain(rust.clone()).chain(others);
    assert_eq!(Vec::from_iter(all.map(circles).filter(|left| !left.is_empty())), []);
}

#[test]
fn a_circle_is_found() {
    let edges = [("a", "b"), ("b", "c"), ("c", "b")];
    let graph = edges.map(|(from, to)| (from.to_owned(), BTreeSet::from([to.to_owned()])));
    assert_eq!(Vec::from_iter(circles(graph.into()).into_keys()), ["b", "c"]);
}
