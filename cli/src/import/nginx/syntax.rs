//! nginx's configuration as a tree of directives, with its includes in place.

use std::iter::Peekable;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::str::Chars;

use super::super::pool::{Fault, MAX_MIB, MAX_NESTING};
use super::super::template;
use super::files::{self, Files, MAX_FILES};

/// An `include` is left in the tree only if its file could not be read, or its pattern matched none.
pub struct Directive {
    /// Not empty.
    pub words: Vec<String>,
    pub block: Vec<Directive>,
    pub line: usize,
    pub matches_nothing: bool,
    file: Option<Rc<Path>>,
}

impl Directive {
    /// Puts a fault in this directive's file.
    pub fn blame(&self, mut fault: Fault) -> Fault {
        fault.included = fault.included.or_else(|| self.file.as_deref().map(PathBuf::from));
        fault
    }
}

/// `directory` is where included files are looked for, unless the text holds them.
pub fn parse(text: &str, directory: Option<&Path>) -> Result<Vec<Directive>, Fault> {
    let dumped = files::dumped(text);
    let (files, mut scanner) = match dumped.first() {
        Some(main) => (Files::Dump(&dumped), Scanner::new(main.text, None, main.first_line)),
        None => (Files::Disk(directory), Scanner::new(text, None, 1)),
    };
    Includer { files, open: Vec::new(), bytes: text.len(), count: 0 }.block(&mut scanner, 0, false)
}

struct Includer<'a> {
    files: Files<'a>,
    open: Vec<PathBuf>,
    bytes: usize,
    count: usize,
}

impl Includer<'_> {
    fn block(
        &mut self,
        scanner: &mut Scanner<'_>,
        depth: usize,
        is_braced: bool,
    ) -> Result<Vec<Directive>, Fault> {
        if depth > MAX_NESTING {
            return Err(scanner.fault(&format!(
                "blocks and includes are nested deeper than the limit of {MAX_NESTING}"
            )));
        }
        let mut directives = Vec::new();
        loop {
            let (words, line, end) = scanner.statement()?;
            let mut directive = Directive {
                words,
                block: Vec::new(),
                line,
                matches_nothing: false,
                file: scanner.file.clone(),
            };
            match (&directive.words[..], end) {
                ([], Some('}')) if is_braced => return Ok(directives),
                ([], None) if !is_braced => return Ok(directives),
                ([name, ..], Some('{')) if name.ends_with("_by_lua_block") => scanner.skip_lua(),
                ([_, ..], Some('{')) => directive.block = self.block(scanner, depth + 1, true)?,
                ([name, _], Some(';')) if name == "include" => {
                    let included = self
                        .include(&mut directive, depth)
                        .map_err(|fault| directive.blame(fault))?;
                    if let Some(included) = included {
                        directives.extend(included);
                        continue;
                    }
                }
                ([_, ..], Some(';')) => {}
                _ => return Err(scanner.fault("a brace or a semicolon is missing or out of place")),
            }
            directives.push(directive);
        }
    }

    /// `None` if the `include` is to stay in the tree.
    fn include(
        &mut self,
        include: &mut Directive,
        depth: usize,
    ) -> Result<Option<Vec<Directive>>, Fault> {
        let Some(paths) = self.files.matching(&include.words[1]) else { return Ok(None) };
        include.matches_nothing = paths.is_empty() && matches!(self.files, Files::Disk(_));
        let mut directives = Vec::new();
        for path in paths {
            let Some(file) = self.files.read(&path) else { return Ok(None) };
            (self.count, self.bytes) = (self.count + 1, self.bytes + file.text.len());
            if self.open.contains(&file.identity) {
                return Err(Fault::at(
                    include.line,
                    "this include is a loop: the file includes itself",
                ));
            }
            if self.count > MAX_FILES || self.bytes > MAX_MIB << 20 {
                return Err(Fault::at(
                    include.line,
                    format!(
                        "the includes come to more than the limit of {MAX_FILES} files or {MAX_MIB} MiB"
                    ),
                ));
            }
            let mut scanner = Scanner::new(&file.text, file.name.map(Into::into), file.first_line);
            template::refuse(&file.text).map_err(|mut fault| {
                fault.included = scanner.file.as_deref().map(PathBuf::from);
                fault
            })?;
            self.open.push(file.identity);
            directives.extend(self.block(&mut scanner, depth + 1, false)?);
            self.open.pop();
        }
        Ok((!include.matches_nothing).then_some(directives))
    }
}

struct Scanner<'a> {
    rest: Peekable<Chars<'a>>,
    line: usize,
    file: Option<Rc<Path>>,
}

impl<'a> Scanner<'a> {
    fn new(text: &'a str, file: Option<Rc<Path>>, line: usize) -> Self {
        Self { rest: text.trim_start_matches('\u{feff}').chars().peekable(), line, file }
    }

    fn fault(&self, cause: &str) -> Fault {
        let mut fault = Fault::at(self.line, cause);
        fault.included = self.file.as_deref().map(PathBuf::from);
        fault
    }

    fn next_if(&mut self, is_wanted: impl Fn(char) -> bool) -> Option<char> {
        let next = self.rest.next_if(|&next| is_wanted(next))?;
        self.line += usize::from(next == '\n');
        Some(next)
    }

    fn skip_line(&mut self) {
        while self.next_if(|next| next != '\n').is_some() {}
    }

    /// The words, the line of the first, and the `;` or brace after them.
    fn statement(&mut self) -> Result<(Vec<String>, usize, Option<char>), Fault> {
        let (mut words, mut first_line) = (Vec::new(), self.line);
        loop {
            while self.next_if(|next| next.is_ascii_whitespace()).is_some() {}
            if words.is_empty() {
                first_line = self.line;
            }
            match self.rest.peek() {
                None | Some(';' | '{' | '}') => return Ok((words, first_line, self.rest.next())),
                Some('#') => self.skip_line(),
                Some(_) => words.push(self.word()?),
            }
        }
    }

    /// Inside a word, `#`, `}` and quotation marks are plain, and so is the brace of `${name}`.
    fn word(&mut self) -> Result<String, Fault> {
        let (quote, mut word) = (self.next_if(|next| matches!(next, '"' | '\'')), String::new());
        loop {
            let is_variable = word.ends_with('$');
            let goes_on = |next: char| match quote {
                Some(quote) => next != quote,
                None => !next.is_ascii_whitespace() && next != ';' && (next != '{' || is_variable),
            };
            match self.next_if(goes_on) {
                Some('\\') => word.extend(self.next_if(|_| true)),
                Some(next) => word.push(next),
                None if quote.is_some() && self.rest.next().is_none() => {
                    return Err(self.fault("a quotation is not closed"));
                }
                None => return Ok(word),
            }
        }
    }

    /// OpenResty's blocks hold Lua, whose strings and comments may hold braces.
    fn skip_lua(&mut self) {
        let mut depth = 1_usize;
        while depth > 0
            && let Some(&next) = self.rest.peek()
        {
            if matches!(next, '"' | '\'') {
                // An open quotation runs to the end of the text, which the caller reports.
                let _ = self.word();
                continue;
            }
            self.next_if(|_| true);
            let is_comment = next == '-' && self.next_if(|second| second == '-').is_some();
            let opens = next == '[' || (is_comment && self.next_if(|third| third == '[').is_some());
            if opens && self.next_if(|second| second == '[').is_some() {
                while self.next_if(|_| true).is_some_and(|next| {
                    next != ']' || self.next_if(|second| second == ']').is_none()
                }) {}
            } else if is_comment {
                self.skip_line();
            }
            depth = depth + usize::from(next == '{') - usize::from(next == '}');
        }
    }
}
