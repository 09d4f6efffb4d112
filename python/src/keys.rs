//! Keys, as `str` or `bytes`.

use std::ffi::c_char;

use pyo3::exceptions::PyTypeError;
use pyo3::ffi::{Py_ssize_t, PyObject};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyString};

unsafe extern "C" {
    // In the stable ABI from 3.10, and exported just the same by 3.9. PyO3 would copy each key
    // instead, which takes longer than hashing it in a batch.
    fn PyUnicode_AsUTF8AndSize(text: *mut PyObject, length: *mut Py_ssize_t) -> *const c_char;
}

#[inline]
pub fn bytes_of<'a>(key: &'a Bound<'_, PyAny>) -> PyResult<&'a [u8]> {
    if key.is_exact_instance_of::<PyString>() || key.is_instance_of::<PyString>() {
        let mut length = 0;
        // SAFETY: the key is a live `str`, which owns the text and never changes it.
        return match unsafe { PyUnicode_AsUTF8AndSize(key.as_ptr(), &mut length) } {
            text if text.is_null() => Err(PyErr::fetch(key.py())),
            text => Ok(unsafe { std::slice::from_raw_parts(text.cast(), length as usize) }),
        };
    }
    match key.cast::<PyBytes>() {
        Ok(bytes) => Ok(bytes.as_bytes()),
        Err(_) => Err(PyTypeError::new_err(format!(
            "a key is str or bytes, not {}",
            key.get_type().name()?
        ))),
    }
}

/// The items of any iterable but a string, whose characters are never what was meant.
pub fn items<'py>(
    iterable: &Bound<'py, PyAny>,
    what: &str,
) -> PyResult<Bound<'py, pyo3::types::PyIterator>> {
    if iterable.is_instance_of::<PyString>() || iterable.is_instance_of::<PyBytes>() {
        return Err(PyTypeError::new_err(format!("{what} must be a collection, not one string")));
    }
    iterable.try_iter()
}
