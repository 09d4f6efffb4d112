//! A value as a configuration or source code writes it, with its line.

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

    /// The entries of a map; none for anything else.
    pub fn entries(&self) -> &[[Self; 2]] {
        if let Value::Map(nodes) = &self.value { nodes.as_chunks().0 } else { &[] }
    }
}
