//! The parts of a PHP or Apache configuration that have settings of their own: PHP-FPM's pools,
//! php.ini's `[PATH=…]` and `[HOST=…]`, and Apache's virtual hosts and directories.

const APACHE_BLOCKS: [&str; 7] = [
    "virtualhost",
    "directory",
    "directorymatch",
    "location",
    "locationmatch",
    "files",
    "filesmatch",
];
/// The name of what is set outside any of them.
const OUTSIDE: &str = "default";

#[derive(Default)]
struct Section {
    name: String,
    parent: usize,
    /// A plain `[Session]` heading only divides a php.ini.
    is_apart: bool,
    has_memcached_setting: bool,
}

/// Each part that sets something about memcached or sessions, with the text as it applies there. The
/// other parts' lines are left blank, so that line numbers stay true.
pub fn split(text: &str) -> Vec<(String, String)> {
    let (sections, owners) = read(text);
    let home = |mut section: usize| {
        while !sections[section].is_apart && section > 0 {
            section = sections[section].parent;
        }
        section
    };
    let text_of = |section: usize| {
        let chain =
            std::iter::successors(Some(section), |&it| (it > 0).then(|| home(sections[it].parent)));
        let mut lines = vec![""; owners.len()];
        // A part's own settings override those around it, wherever they stand.
        let mut set_inside: Vec<&str> = Vec::new();
        for part in chain {
            let own = text.lines().enumerate().filter(|(line, _)| home(owners[*line]) == part);
            let own: Vec<_> = own.filter(|(_, line)| !is_overridden(line, &set_inside)).collect();
            set_inside.extend(own.iter().filter_map(|(_, line)| setting_in(line)));
            own.into_iter().for_each(|(number, line)| lines[number] = line);
        }
        lines.join("\n")
    };
    let with_settings = (0..sections.len()).filter(|&it| sections[it].has_memcached_setting);
    let mut parts: Vec<usize> = with_settings.map(home).collect();
    parts.sort();
    parts.dedup();
    // What is set outside is a pool of its own only if it has servers.
    if parts.len() > 1 && !text_of(0).contains("save_path") {
        parts.retain(|&part| part > 0);
    }
    // A site often has two virtual hosts with one name, for HTTP and for HTTPS.
    let name_of = |part: usize| {
        let name = &sections[part].name;
        match parts.iter().filter(|&&other| other <= part && sections[other].name == *name).count()
        {
            1 => name.clone(),
            number => format!("{name}/{number}"),
        }
    };
    match parts[..] {
        [] | [0] => vec![(String::new(), text.into())],
        _ => parts.iter().map(|&part| (name_of(part), text_of(part))).collect(),
    }
}

/// The sections, of which the first is the outside, and the section of each line.
fn read(text: &str) -> (Vec<Section>, Vec<usize>) {
    let mut sections = vec![Section { name: OUTSIDE.into(), ..Section::default() }];
    let mut owners = Vec::new();
    let mut current = 0;
    for line in text.lines().map(str::trim) {
        let word =
            line.split([' ', '\t', '=', '[', '>']).next().unwrap_or_default().to_ascii_lowercase();
        let is_block =
            |start: &str| word.strip_prefix(start).is_some_and(|it| APACHE_BLOCKS.contains(&it));
        if let Some(name) = heading_in(line) {
            let is_apart = name.contains('=');
            current = sections
                .iter()
                .position(|known| known.name == name && known.is_apart)
                .unwrap_or_else(|| {
                    sections.push(Section { name: name.into(), is_apart, ..Section::default() });
                    sections.len() - 1
                });
        } else if is_block("<") {
            let name = line[word.len()..].trim_matches([' ', '\t', '"', '>']).into();
            sections.push(Section { name, parent: current, is_apart: true, ..Section::default() });
            current = sections.len() - 1;
        } else if word == "servername" && current > 0 {
            sections[current].name = line[word.len()..].trim().into();
        }
        owners.push(current);
        let is_pools = word.starts_with("php_") || ["listen", "pm", "env"].contains(&word.as_str());
        sections[current].is_apart |= is_pools && current > 0;
        sections[current].has_memcached_setting |= setting_in(line).is_some();
        if is_block("</") {
            current = sections[current].parent;
        }
    }
    (sections, owners)
}

fn heading_in(line: &str) -> Option<&str> {
    let (name, rest) = line.strip_prefix('[')?.split_once(']')?;
    let is_alone = rest.trim_start().is_empty() || rest.trim_start().starts_with(';');
    is_alone.then_some(name.trim())
}

fn setting_in(line: &str) -> Option<&str> {
    let is_ours = |word: &&str| {
        word.starts_with("session.save_") || word.to_ascii_lowercase().starts_with("memcache")
    };
    let is_comment = line.trim_start().starts_with([';', '#']);
    line.split([' ', '\t', '[', ']', '='])
        .filter(|it| !it.is_empty())
        .take(2)
        .find(is_ours)
        .filter(|_| !is_comment)
}

fn is_overridden(line: &str, set_inside: &[&str]) -> bool {
    !line.contains("php_admin_") && setting_in(line).is_some_and(|name| set_inside.contains(&name))
}
