//! The C tests and the recorded answers, on any build of the library.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::c_library::PROGRAMS;
use crate::common::installed::{Program, STRICT};
use crate::common::{self, RECORDED_DIALECTS, output, rows, stdout, vector_cases};

pub struct Platform {
    /// The directory of libketama.so.1.
    pub lib: PathBuf,
    pub compiler: &'static str,
    pub emulator: &'static [&'static str],
    /// The programs that cannot work there, each with why.
    pub left_out: &'static [(&'static str, &'static str)],
}

impl Platform {
    pub fn native(lib: &Path) -> Self {
        Self { lib: lib.into(), compiler: "cc", emulator: &[], left_out: &[] }
    }

    fn program(&self, source: &str) -> Program {
        let mut compile = Command::new(self.compiler);
        compile.arg("-O1").args(STRICT);
        Program::compiled(compile, source, &self.lib.join("libketama.so.1"))
    }

    fn command(&self, program: &Program) -> Command {
        let mut command = Command::new("env");
        command.args(self.emulator).arg(program.path()).current_dir(&program.directory);
        command.env("LD_LIBRARY_PATH", &self.lib).env_remove("KETAMA_QUIET");
        command
    }

    pub fn passes_the_c_tests(&self) {
        for name in PROGRAMS.iter().chain(&["ring"]) {
            match self.left_out.iter().find(|(left_out, _)| left_out == name) {
                Some((_, why)) => {
                    common::announce(&format!("not run with {}: {name}.c: {why}", self.compiler))
                }
                None => {
                    drop(output(&mut self.command(&self.program(&format!("c-tests/{name}.c")))))
                }
            }
        }
        let copies = self.program("c-tests/copies.c");
        assert_eq!(stdout(&mut self.command(&copies)), common::printed_by_copies());
        self.gives_the_recorded_answers();
    }

    /// In one batch, and so through the vector back end.
    fn gives_the_recorded_answers(&self) {
        let batch = self.program("c-tests/batch.c");
        for case in RECORDED_DIALECTS.into_iter().chain(["planned"]).flat_map(vector_cases) {
            let answers = case.with_extension("tsv");
            let keys = rows(&answers).into_iter().map(|row| row[0].clone());
            let printed = stdout(self.command(&batch).arg(&case).args(keys));
            assert!(printed == fs::read_to_string(answers).unwrap(), "{case:?}");
        }
    }
}
