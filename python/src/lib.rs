//! The compiled half of the Python package. `ketama/_ketama.pyi` documents it.

mod failure;
mod keys;
mod ring;
mod watch;

#[pyo3::pymodule]
mod _ketama {
    #[pymodule_export]
    use crate::{
        failure::{KetamaError, KetamaWarning},
        ring::{Diff, Ring},
        watch::WatchedFile,
    };
}
