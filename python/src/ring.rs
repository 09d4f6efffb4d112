//! `ketama.Ring`.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use ketama::{Dialect, Server};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyMapping, PyString, PyTuple};

use crate::failure::{KetamaError, raised, warn};
use crate::keys::{bytes_of, items};

/// Few enough keys to stay in the processor's cache from their reading to their hashing.
const BATCH: usize = 256;

/// A pool of servers, and the rule that gives each key to one of them. It never changes.
#[pyclass(frozen, module = "ketama")]
pub struct Ring {
    ring: ketama::Ring,
    /// Made once, so that an answer is only a new reference.
    addresses: Vec<Py<PyString>>,
}

/// What a change of ring moves, in fractions of all keys.
#[pyclass(frozen, get_all, module = "ketama")]
#[derive(Debug)]
pub struct Diff {
    moved: f64,
    needless: f64,
    least_possible: f64,
    modulo: f64,
    exact: bool,
}

#[pymethods]
impl Diff {
    fn __repr__(&self) -> String {
        format!(
            "<ketama.Diff moved={:.4} needless={:.4} least_possible={:.4}>",
            self.moved, self.needless, self.least_possible
        )
    }
}

type Down<'a, 'py> = Option<&'a Bound<'py, PyAny>>;

impl Ring {
    fn quietly(py: Python<'_>, ring: ketama::Ring) -> Self {
        let addresses =
            ring.servers().iter().map(|server| PyString::new(py, server.address()).unbind());
        Self { addresses: addresses.collect(), ring }
    }

    pub fn with_warnings(py: Python<'_>, ring: ketama::Ring, source: &Path) -> PyResult<Self> {
        warn(py, &ring, source)?;
        Ok(Self::quietly(py, ring))
    }

    fn address<'py>(&self, py: Python<'py>, server: usize) -> &Bound<'py, PyString> {
        self.addresses[server].bind(py)
    }

    /// An unknown name is no error: its server may have just left the list.
    fn is_down(&self, down: Down<'_, '_>) -> PyResult<impl Fn(usize) -> bool + use<>> {
        let names = down.map(|down| items(down, "down")).transpose()?.into_iter().flatten();
        let mut flags = vec![false; down.map_or(0, |_| self.addresses.len())];
        for name in names {
            self.ring
                .servers_named(&name?.extract::<String>()?)
                .for_each(|server| flags[server] = true);
        }
        Ok(move |server: usize| flags.get(server) == Some(&true))
    }

    fn first_live(&self, key: &[u8], is_down: impl Fn(usize) -> bool) -> PyResult<usize> {
        self.ring
            .lookup_skipping(key, is_down)
            .ok_or_else(|| KetamaError::new_err("every server is down"))
    }

    /// Hands on each key with its server.
    fn place<'py>(
        &self,
        keys: &Bound<'py, PyAny>,
        down: Down<'_, 'py>,
        mut take: impl FnMut(&Bound<'py, PyAny>, usize) -> PyResult<()>,
    ) -> PyResult<()> {
        let (mut keys, is_down, mut batch) =
            (items(keys, "keys")?, self.is_down(down)?, Vec::with_capacity(BATCH));
        loop {
            batch.clear();
            keys.by_ref().take(BATCH).try_for_each(|key| key.map(|key| batch.push(key)))?;
            let mut texts = Vec::with_capacity(batch.len());
            batch.iter().try_for_each(|key| bytes_of(key).map(|text| texts.push(text)))?;
            for ((key, text), owner) in batch.iter().zip(&texts).zip(self.ring.lookup_many(&texts))
            {
                take(
                    key,
                    if down.is_some() && is_down(owner) {
                        self.first_live(text, &is_down)?
                    } else {
                        owner
                    },
                )?;
            }
            if batch.len() < BATCH {
                return Ok(());
            }
        }
    }

    /// Added up, where an address is repeated.
    fn by_address<'py, T: IntoPyObject<'py>>(
        &self,
        py: Python<'py>,
        values: impl Iterator<Item = T>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let sums = PyDict::new(py);
        for (address, value) in self.addresses.iter().zip(values) {
            match sums.get_item(address)? {
                Some(earlier) => sums.set_item(address, earlier.add(value)?)?,
                None => sums.set_item(address, value)?,
            }
        }
        Ok(sums)
    }
}

fn server(item: &Bound<'_, PyAny>, dialect: Dialect) -> PyResult<Server> {
    // JSON gives a pair as a list.
    let pair = item.cast::<PyList>().map_or(item.clone(), |pair| pair.to_tuple().into_any());
    if !pair.is_instance_of::<PyTuple>() {
        return Ok(Server::new(item.extract::<String>()?, dialect.default_weight()));
    }
    let (address, weight): (String, Bound<'_, PyAny>) = pair.extract()?;
    // Python 3.9 would cut a float short.
    let weight: i128 = item.py().import("operator")?.call_method1("index", (weight,))?.extract()?;
    Ok(Server::new(
        address,
        weight
            .try_into()
            .map_err(|_| PyValueError::new_err(format!("weight {weight} is out of range")))?,
    ))
}

fn in_zones(servers: Vec<Server>, zones: &Bound<'_, PyMapping>) -> PyResult<Vec<Server>> {
    let zones: Vec<(String, String)> = zones.items()?.extract()?;
    let listed: HashSet<&str> = servers.iter().map(Server::address).collect();
    if let Some((stray, _)) = zones.iter().find(|(address, _)| !listed.contains(&**address)) {
        return Err(PyValueError::new_err(format!(
            "zones names {stray:?}, which is not among the servers"
        )));
    }
    let zones: HashMap<String, String> =
        zones.into_iter().filter(|(_, zone)| !zone.is_empty()).collect();
    let zoned = |server: Server| match zones.get(server.address()) {
        Some(zone) => server.in_zone(zone),
        None => server,
    };
    Ok(servers.into_iter().map(zoned).collect())
}

#[pymethods]
impl Ring {
    #[new]
    #[pyo3(signature = (servers, dialect = "libketama", zones = None))]
    fn new(
        py: Python<'_>,
        servers: &Bound<'_, PyAny>,
        dialect: &str,
        zones: Option<&Bound<'_, PyMapping>>,
    ) -> PyResult<Self> {
        let dialect: Dialect = dialect.parse().map_err(raised)?;
        let listed = match servers.cast::<PyMapping>() {
            Ok(weights) => weights.items()?.try_iter()?,
            Err(_) => items(servers, "servers")?,
        };
        let servers: Vec<Server> =
            listed.map(|item| server(&item?, dialect)).collect::<PyResult<_>>()?;
        let servers = zones.into_iter().try_fold(servers, in_zones)?;
        let ring = py.detach(|| ketama::Ring::with_dialect(dialect, servers)).map_err(raised)?;
        Self::with_warnings(py, ring, "servers".as_ref())
    }

    /// The ring for the bytes now in a server file.
    #[staticmethod]
    fn from_file(py: Python<'_>, path: &Bound<'_, PyAny>) -> PyResult<Self> {
        let path: PathBuf = py.import("os")?.call_method1("fsdecode", (path,))?.extract()?;
        Self::with_warnings(py, py.detach(|| ketama::Ring::open(&path)).map_err(raised)?, &path)
    }

    /// The ring for the text of a server file.
    #[staticmethod]
    fn from_text(py: Python<'_>, text: &Bound<'_, PyAny>) -> PyResult<Self> {
        Self::with_warnings(
            py,
            ketama::Ring::parse(bytes_of(text)?).map_err(raised)?,
            "text".as_ref(),
        )
    }

    /// The address of the key's first server that is not down.
    #[pyo3(signature = (key, down = None))]
    fn lookup<'py>(
        &self,
        key: &Bound<'py, PyAny>,
        down: Down<'_, 'py>,
    ) -> PyResult<&Bound<'py, PyString>> {
        let server = match down {
            None => self.ring.lookup(bytes_of(key)?),
            Some(_) => self.first_live(bytes_of(key)?, self.is_down(down)?)?,
        };
        Ok(self.address(key.py(), server))
    }

    /// What `lookup` gives for each key, up to several times faster.
    #[pyo3(signature = (keys, down = None))]
    fn lookup_many<'py>(
        &self,
        keys: &Bound<'py, PyAny>,
        down: Down<'_, 'py>,
    ) -> PyResult<Bound<'py, PyList>> {
        let mut servers = Vec::new();
        self.place(keys, down, |_, server| {
            servers.push(server as u32);
            Ok(())
        })?;
        PyList::new(
            keys.py(),
            servers.into_iter().map(|server| self.address(keys.py(), server as usize)),
        )
    }

    /// Each address with its keys, in their order.
    #[pyo3(signature = (keys, down = None))]
    fn group<'py>(
        &self,
        keys: &Bound<'py, PyAny>,
        down: Down<'_, 'py>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let (py, groups) = (keys.py(), PyDict::new(keys.py()));
        self.place(keys, down, |key, server| match groups.get_item(self.address(py, server))? {
            Some(group) => group.cast::<PyList>()?.append(key),
            None => groups.set_item(self.address(py, server), [key]),
        })?;
        Ok(groups)
    }

    /// Up to `count` distinct addresses that are not down, the key's owner first.
    #[pyo3(signature = (key, count, down = None))]
    fn replicas<'py>(
        &self,
        key: &Bound<'py, PyAny>,
        count: isize,
        down: Down<'_, 'py>,
    ) -> PyResult<Vec<&Bound<'py, PyString>>> {
        let count =
            usize::try_from(count).map_err(|_| PyValueError::new_err("count is negative"))?;
        let is_down = self.is_down(down)?;
        Ok(self
            .ring
            .replicas_skipping(bytes_of(key)?, &is_down)
            .take(count)
            .map(|server| self.address(key.py(), server))
            .collect())
    }

    /// What going from this ring to `new` would move.
    fn diff(&self, py: Python<'_>, new: &Self) -> Diff {
        let diff = py.detach(|| self.ring.diff(&new.ring));
        Diff {
            moved: diff.moved(),
            needless: diff.needless(),
            least_possible: diff.least_possible(),
            modulo: diff.moved_by_modulo(),
            exact: diff.is_exact(),
        }
    }

    /// Each address with its exact fraction of the keys.
    fn shares<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        self.by_address(py, self.ring.shares().into_iter().map(|share| share.actual))
    }

    /// Each address with its weight.
    #[getter]
    fn servers<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        self.by_address(py, self.ring.servers().iter().map(Server::weight))
    }

    /// Whose placement the ring follows, with its options.
    #[getter]
    fn dialect(&self) -> String {
        self.ring.dialect().to_string()
    }

    /// The same for two rings that answer alike, and as `ketama check` prints it.
    #[getter]
    fn fingerprint(&self) -> &str {
        self.ring.fingerprint()
    }

    /// All that is doubtful in the list.
    #[getter]
    fn warnings(&self) -> Vec<String> {
        self.ring.warnings().iter().map(ToString::to_string).collect()
    }

    fn _rebuilds_on_failure(&self) -> bool {
        self.ring.dialect().rebuilds_on_failure()
    }

    fn _is_rendezvous(&self) -> bool {
        self.ring.dialect().is_rendezvous()
    }

    fn _position(&self, key: &Bound<'_, PyAny>) -> PyResult<u32> {
        Ok(self.ring.position(bytes_of(key)?))
    }

    fn _lookup_point<'py>(
        &self,
        key: &Bound<'py, PyAny>,
    ) -> PyResult<(u32, &Bound<'py, PyString>)> {
        let point = self.ring.lookup_point(bytes_of(key)?);
        Ok((point.position, self.address(key.py(), point.server)))
    }

    fn _points<'py>(&self, py: Python<'py>) -> Vec<(u32, &Bound<'py, PyString>)> {
        self.ring.points().map(|point| (point.position, self.address(py, point.server))).collect()
    }

    fn __repr__(&self) -> String {
        let shown: Vec<&str> = self.ring.servers().iter().take(3).map(Server::address).collect();
        let more = self.addresses.len() - shown.len();
        let more = if more > 0 { format!(" and {more} more") } else { String::new() };
        format!("<ketama.Ring {}: {}{more}>", self.ring.dialect(), shown.join(", ").escape_debug())
    }

    /// A pickle holds the ring as a server file, which every later release reads.
    fn __reduce__<'py>(
        &self,
        py: Python<'py>,
    ) -> PyResult<(Bound<'py, PyAny>, (Bound<'py, PyBytes>,))> {
        Ok((
            py.get_type::<Self>().getattr("_unpickle")?,
            (PyBytes::new(py, &self.ring.to_text().map_err(raised)?),),
        ))
    }

    #[staticmethod]
    fn _unpickle(py: Python<'_>, text: &[u8]) -> PyResult<Self> {
        Ok(Self::quietly(py, ketama::Ring::parse(text).map_err(raised)?))
    }
}
