//! A value as a configuration or source code writes it, with its line.

use std::collections::HashMap;

pub struct Node {
    pub line: usize,
    pub value: Value,
}

pub enum Value {
    Text(String),
    /// A number, `true` or the like, with no quotation marks. YAML has only `Text`.
    Word(String),
    List(Vec<Node>),
    /// Python's, in round brackets.
    Tuple(Vec<Node>),
    /// Keys and values in turn.
    Map(Vec<Node>),
}

impl Node {
    pub fn text(&self) -> Option<&str> {
        if let Value::Text(text) | Value::Word(text) = &self.value { Some(text) } else { None }
    }

    /// The items of a list or a tuple.
    pub fn items(&self) -> Option<&[Self]> {
        if let Value::List(nodes) | Value::Tuple(nodes) = &self.value { Some(nodes) } else { None }
    }

    /// A key that is repeated keeps its first place and its last value, as in every language here.
    pub fn without_repeated_keys(self) -> Self {
        let each = |nodes: Vec<Self>| nodes.into_iter().map(Self::without_repeated_keys);
        let value = match self.value {
            Value::List(nodes) => Value::List(each(nodes).collect()),
            Value::Tuple(nodes) => Value::Tuple(each(nodes).collect()),
            Value::Map(nodes) => Value::Map(last_values(each(nodes))),
            scalar => scalar,
        };
        Self { value, ..self }
    }

    /// The entries of a map; none for anything else.
    pub fn entries(&self) -> &[[Self; 2]] {
        if let Value::Map(nodes) = &self.value { nodes.as_chunks().0 } else { &[] }
    }
}

fn last_values(mut nodes: impl Iterator<Item = Node>) -> Vec<Node> {
    let mut kept = Vec::new();
    let mut places: HashMap<String, usize> = HashMap::new();
    while let (Some(key), Some(value)) = (nodes.next(), nodes.next()) {
        let place = key.text().map(|text| *places.entry(text.into()).or_insert(kept.len()));
        match place.filter(|&place| place < kept.len()) {
            Some(place) => kept[place + 1] = value,
            None => kept.extend([key, value]),
        }
    }
    kept
}
