//! The library's errors and warnings as Python's.

use std::ffi::CString;
use std::io;
use std::path::Path;

use ketama::ErrorKind;
use pyo3::exceptions::{PyException, PyMemoryError, PyUserWarning};
use pyo3::prelude::*;

pyo3::create_exception!(
    ketama,
    KetamaError,
    PyException,
    "A list was refused, or every server is down."
);
pyo3::create_exception!(
    ketama,
    KetamaWarning,
    PyUserWarning,
    "A list loads, but its author should look at it."
);

pub fn raised(error: ketama::Error) -> PyErr {
    let raised = KetamaError::new_err(error.to_string());
    match error.kind() {
        ErrorKind::OutOfMemory => return PyMemoryError::new_err(error.to_string()),
        ErrorKind::Io(cause) => {
            let cause = io::Error::new(cause.kind(), cause.to_string());
            Python::attach(|py| raised.set_cause(py, Some(cause.into())));
        }
        _ => {}
    }
    raised
}

/// The first few warnings, and a count of the rest.
pub fn warn(py: Python<'_>, ring: &ketama::Ring, source: &Path) -> PyResult<()> {
    for line in ring.warning_report(source).unwrap_or_default().lines() {
        let message = CString::new(line.trim_start_matches("ketama: "))?;
        PyErr::warn(py, &py.get_type::<KetamaWarning>(), &message, 1)?;
    }
    Ok(())
}
