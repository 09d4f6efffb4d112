//! The installed library, through the programs in `c-tests/`.

use std::fs;
use std::process::Command;

use crate::common::installed::{PREFIX, Program, compiler};
use crate::common::{self, naive, output, project, rows, stdout, text, vector, vector_cases};

macro_rules! programs {
    ($($(#[$attribute:meta])? $name:ident)*) => {
        /// Those that check all by themselves.
        pub const PROGRAMS: &[&str] = &[$(stringify!($name)),*];
        $(
            #[test]
            $(#[$attribute])?
            fn $name() {
                output(&mut Program::new(concat!("c-tests/", stringify!($name), ".c")).command());
            }
        )*
    };
}

programs! {
    handles rewrite concurrency unload large_pools refusals pure_lookups daemons late_load cancellation
    old_callers copied_dialect watch operating lists
    #[ignore = "large, in `make test-all`"] flat_memory
    #[ignore = "large, in `make test-all`"] out_of_memory
}

#[test]
fn a_warning_reaches_a_file_and_survives_a_broken_pipe() {
    let program = Program::new("c-tests/broken_stderr.c");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    output(program.command().stderr(writer));
    let log = tempfile::NamedTempFile::new().unwrap();
    output(program.command().stderr(log.reopen().unwrap()));
    assert!(std::fs::read_to_string(log).unwrap().contains("300"));
}

#[test]
fn copies() {
    assert_eq!(
        stdout(&mut Program::new("c-tests/copies.c").command()),
        common::printed_by_copies()
    );
}

#[test]
fn ring_interface_prints_nothing_itself() {
    let output = output(&mut Program::new("c-tests/ring.c").command());
    assert_eq!(
        (text(&output.stdout), text(&output.stderr)),
        (env!("CARGO_PKG_VERSION").into(), "".into())
    );
}

#[test]
fn the_ring_interface_is_clean_under_valgrind() {
    output(&mut Program::new("c-tests/ring.c").under_valgrind());
}

#[test]
#[ignore = "large, in `make test-all`"]
fn the_rest_is_clean_under_valgrind() {
    for source in ["handles", "rewrite", "unload", "copies", "copied_dialect", "operating"] {
        output(&mut Program::new(&format!("c-tests/{source}.c")).under_valgrind());
    }
}

#[test]
fn headers_compile_under_every_standard() {
    let directory = tempfile::tempdir().unwrap();
    for standard in ["c89", "c99", "c11", "c17", "c++98", "c++11", "c++20"] {
        let (cpp, program) = (standard.contains("++"), directory.path().join(standard));
        let mut compile = compiler(cpp);
        compile.args([
            format!("-std={standard}").as_str(),
            "-pedantic",
            "-x",
            if cpp { "c++" } else { "c" },
        ]);
        compile.arg(project("c-tests/headers.c")).arg("-o").arg(&program);
        output(
            compile
                .arg("-I")
                .arg(PREFIX.join("include"))
                .arg("-L")
                .arg(PREFIX.join("lib"))
                .arg("-lketama"),
        );
        output(Command::new(program).env("LD_LIBRARY_PATH", PREFIX.join("lib")));
    }
}

#[test]
fn libketama_vectors() {
    let (lookup, print) =
        (Program::new("examples/lookup.c"), Program::new("c-tests/print_rolls.c"));
    let continuums = rows(vector("libketama/continuums.txt"));
    assert_eq!(continuums.len(), vector_cases("libketama").len());
    for row in continuums {
        let printed = stdout(print.command().arg(vector(&format!("libketama/{}.servers", row[0]))));
        let printed = printed.strip_prefix("begin\n").unwrap().strip_suffix("end\n").unwrap();
        assert!(printed.starts_with(&format!("Numpoints in continuum: {}\n", row[1])));
        assert_eq!(common::sha256(printed), row[2], "{}", row[0]);
    }
    // Dialects too, since an unchanged C caller gets them from the file.
    for case in ["libketama", "dalli", "haproxy", "twemproxy", "gomemcache", "planned"]
        .into_iter()
        .flat_map(vector_cases)
    {
        let answers = case.with_extension("tsv");
        let keys = rows(&answers).into_iter().map(|row| row[0].clone());
        assert_eq!(
            stdout(lookup.command().arg(&case).args(keys)),
            fs::read_to_string(answers).unwrap()
        );
    }
}

#[test]
fn files_as_people_save_them() {
    let print = Program::new("c-tests/print_rolls.c");
    for row in rows(vector("files/cases.txt")) {
        let [file, outcome, line, servers, _] = &row[..] else { panic!() };
        let output = output(print.command().arg(vector("files").join(file)));
        let (printed, warned) = (text(&output.stdout), text(&output.stderr));
        if outcome == "error" {
            assert!(printed.starts_with("begin\nerror: ") && printed.contains(file), "{printed}");
            assert_eq!(printed.contains(&format!("(line {line} in ")), line != "0", "{printed}");
        } else {
            let servers = servers.split(' ').map(|server| server.split_once('=').unwrap());
            let pool: Vec<_> = servers
                .map(|(address, weight)| (address.to_owned(), weight.parse().unwrap()))
                .collect();
            assert!(printed == format!("begin\n{}end\n", naive::printed(&pool)), "{file}");
        }
        assert_eq!(warned.lines().count(), usize::from(outcome == "warn"), "{file}: {warned}");
        assert_eq!(
            warned.contains(&format!("{file}: line {line}: ")),
            outcome == "warn",
            "{warned}"
        );
    }
}

#[test]
fn warnings_come_once_for_each_content_unless_silenced() {
    let print = Program::new("c-tests/print_rolls.c");
    let [first, second] =
        ["files/no-final-newline.servers", "files/trailing-blank.servers"].map(vector);
    // Enough other files in between to push the first out of the cache.
    let others: Vec<String> = (0..100).map(|number| number.to_string()).collect();
    others.iter().for_each(|name| {
        fs::write(print.directory.path().join(name), format!("a:{name} 1\n")).unwrap()
    });
    let warned = text(
        &output(print.command().args([&first, &first, &second]).args(&others).arg(&first)).stderr,
    );
    assert_eq!(warned.lines().count(), 2, "{warned}");
    for part in ["weight 30", "write 30", "correct the line, which moves keys"] {
        assert_eq!(warned.matches(part).count(), 2, "{warned}");
    }
    assert_eq!(output(print.command().arg(&first).env("KETAMA_QUIET", "1")).stderr, b"");
}

#[test]
fn a_flood_of_warnings_is_a_few_lines_and_a_count() {
    let print = Program::new("c-tests/print_rolls.c");
    let flood: String = (0..1000).map(|i| format!("host{i}:1 100 # rack\n")).collect();
    fs::write(print.directory.path().join("flood"), flood).unwrap();
    let warned = text(&output(print.command().arg("flood")).stderr);
    assert_eq!(warned.lines().count(), 6);
    assert!(warned.contains("and 995 more warnings"), "{warned}");
}
