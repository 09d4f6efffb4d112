//! The Rust half of `ketama.Watch`.

use std::path::PathBuf;
use std::time::Duration;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::failure::raised;
use crate::ring::Ring;

#[pyclass(frozen, module = "ketama._ketama")]
pub struct WatchedFile {
    watch: ketama::Watch,
    path: PathBuf,
}

#[pymethods]
impl WatchedFile {
    #[new]
    fn new(path: PathBuf, interval: f64) -> PyResult<Self> {
        let interval = Duration::try_from_secs_f64(interval)
            .map_err(|_| PyValueError::new_err("interval is not a number of seconds"))?;
        Ok(Self { watch: ketama::Watch::open(&path, interval).map_err(raised)?, path })
    }

    fn ring(&self, py: Python<'_>) -> PyResult<Ring> {
        Ring::with_warnings(py, self.watch.ring(), &self.path)
    }

    fn changes(&self) -> u64 {
        self.watch.changes()
    }

    fn error(&self) -> Option<String> {
        self.watch.error().map(|error| error.to_string())
    }
}
