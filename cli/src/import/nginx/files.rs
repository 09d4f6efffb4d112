//! Where the files that nginx's configuration includes are found: on disk, or in the output of `nginx -T`.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use glob::{MatchOptions, Pattern};

use super::super::pool::MAX_MIB;

pub const MAX_FILES: usize = 10_000;
/// As the C library's `glob` matches.
const LIKE_GLOB: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

pub struct Dumped<'a> {
    path: &'a Path,
    pub text: &'a str,
    pub first_line: usize,
}

pub enum Files<'a> {
    /// Under this directory; with `None`, all are missing.
    Disk(Option<&'a Path>),
    /// The main file first.
    Dump(&'a [Dumped<'a>]),
}

pub struct Included<'a> {
    pub text: Cow<'a, str>,
    /// The same however the file is named.
    pub identity: PathBuf,
    /// Where a fault in it is, unless that is in the user's own text.
    pub name: Option<PathBuf>,
    pub first_line: usize,
}

/// The files in the output of `nginx -T`; none if the text is something else.
pub fn dumped(text: &str) -> Vec<Dumped<'_>> {
    let (mut files, mut start, mut end) = (Vec::<Dumped<'_>>::new(), 0, 0);
    for (number, line) in (1..).zip(text.split_inclusive('\n')) {
        end += line.len();
        if let Some(path) = line
            .trim_end()
            .strip_prefix("# configuration file ")
            .and_then(|rest| rest.strip_suffix(':'))
        {
            files.push(Dumped { path: path.as_ref(), text: "", first_line: number + 1 });
            start = end;
        } else if let Some(file) = files.last_mut().filter(|_| !line.starts_with("nginx: ")) {
            file.text = &text[start..end];
        }
    }
    files
}

impl<'a> Files<'a> {
    /// In order of name. `None` if the place to look in is not here.
    pub fn matching(&self, pattern: &str) -> Option<Vec<PathBuf>> {
        let directory = match self {
            Self::Disk(directory) => (*directory)?,
            Self::Dump(files) => files[0].path.parent()?,
        };
        let Some(wild) = pattern.find(['*', '?', '[']) else {
            return Some(vec![directory.join(pattern)]);
        };
        // To the C library, `**` is only `*`.
        let whole =
            Path::new(&Pattern::escape(directory.to_str()?)).join(pattern.replace("**", "*"));
        let Self::Dump(files) = self else {
            let searched =
                directory.join(&pattern[..pattern[..wild].rfind('/').map_or(0, |slash| slash + 1)]);
            if !searched.join(".").is_dir() {
                return None;
            }
            return glob::glob_with(whole.to_str()?, LIKE_GLOB)
                .ok()?
                .take(MAX_FILES + 1)
                .map(Result::ok)
                .collect();
        };
        let whole = Pattern::new(whole.to_str()?).ok()?;
        let mut paths: Vec<PathBuf> = files
            .iter()
            .map(|file| file.path.to_owned())
            .filter(|path| whole.matches_path_with(path, LIKE_GLOB))
            .collect();
        paths.sort_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
        Some(paths)
    }

    pub fn read(&self, path: &Path) -> Option<Included<'a>> {
        if let Self::Dump(files) = self {
            let file = files.iter().find(|file| file.path == path)?;
            return Some(Included {
                text: file.text.into(),
                identity: path.into(),
                name: None,
                first_line: file.first_line,
            });
        }
        let (identity, mut bytes) =
            (path.canonicalize().ok().filter(|real| real.is_file())?, Vec::new());
        File::open(path).ok()?.take(((MAX_MIB as u64) << 20) + 1).read_to_end(&mut bytes).ok()?;
        let text = String::from_utf8_lossy(&bytes).into_owned().into();
        Some(Included { text, identity, name: Some(path.into()), first_line: 1 })
    }
}
