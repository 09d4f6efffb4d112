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
    use ketama::{Endpoint, Server};

    #[pyo3::pyfunction]
    fn _node(address: &str) -> String {
        match Server::new(address, 1).endpoint() {
            Some(Endpoint::Host(host, port)) => format!("{host}:{}", port.map_or(11211, u16::from)),
            Some(Endpoint::Socket(path)) => path.into(),
            _ => address.into(),
        }
    }
}
