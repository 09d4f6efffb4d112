//! TLS to the servers. Their certificates are always verified.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{CertificateError, ClientConfig, ClientConnection, Error, RootCertStore};

pub struct TlsFiles<'a> {
    /// In place of the system's roots.
    pub authority: Option<&'a Path>,
    /// Our certificate and its key.
    pub identity: Option<[&'a Path; 2]>,
}

pub struct Tls {
    config: Arc<ClientConfig>,
    /// What every certificate must be for, in place of the server's own host.
    name: Option<ServerName<'static>>,
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match all.map_err(|error| format!("{}: {error}", path.display()))? {
        none if none.is_empty() => {
            Err(format!("{}: it has no certificate in PEM form", path.display()))
        }
        all => Ok(all),
    }
}

fn server_name(host: &str) -> Result<ServerName<'static>, String> {
    ServerName::try_from(host.to_owned())
        .map_err(|_| format!("no certificate can be for \"{host}\""))
}

impl Tls {
    pub fn new(files: &TlsFiles, name: Option<&str>) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match files.authority {
            Some(path) => certificates(path)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        if roots.is_empty() {
            return Err(
                "there is no root certificate to verify the servers by; give one with --tls-ca"
                    .into(),
            );
        }
        #[allow(
            deprecated,
            reason = "the other provider takes minutes to build, for post-quantum keys"
        )]
        let builder =
            ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let builder = builder
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots);
        let mut config = match files.identity {
            None => builder.with_no_client_auth(),
            Some([certificate, key]) => {
                let failure = |error: &dyn std::fmt::Display| format!("{}: {error}", key.display());
                let key = PrivateKeyDer::from_pem_file(key).map_err(|error| failure(&error))?;
                builder
                    .with_client_auth_cert(certificates(certificate)?, key)
                    .map_err(|error| failure(&error))?
            }
        };
        // A memcached that verifies its clients fails any attempt to resume a session.
        config.resumption = rustls::client::Resumption::disabled();
        Ok(Self { config: Arc::new(config), name: name.map(server_name).transpose()? })
    }

    /// `address` is the server's own, even if another is dialled.
    pub(super) fn session(&self, address: &str) -> Result<ClientConnection, String> {
        let host =
            address.rsplit_once(':').map_or(address, |(host, _)| host.trim_matches(['[', ']']));
        let name = self.name.clone().map_or_else(|| server_name(host), Ok)?;
        let mut session =
            ClientConnection::new(self.config.clone(), name).map_err(|error| error.to_string())?;
        // The engine's window bounds what we send.
        session.set_buffer_limit(None);
        Ok(session)
    }
}

/// What went wrong, in an operator's words, and what fixes it.
pub(super) fn explain(error: &Error) -> String {
    use CertificateError::*;
    match error {
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => {
            "no root that is trusted here has signed its certificate. Give the right one with --tls-ca"
        }
        Error::InvalidCertificate(NotValidForNameContext { presented, .. }) if presented.is_empty() => {
"its certificate has no subjectAltName, and a common name alone is not accepted. Issue it again, with the server's host as its subjectAltName"
}
Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "its certificate is for another name. Give that name with --tls-name"
        }
        Error::InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
        ) => "its certificate has expired, or is not valid yet. Renew it, or check this host's clock",
        Error::InvalidCertificate(_) => {
            "its certificate is not fit for a server, as a CA's own is not, nor one of version 1. Have the CA sign one with the server's host as its subjectAltName"
        }
        Error::AlertReceived(_) => {
            "it refused the session. If it verifies its clients, give --tls-cert and --tls-key that it trusts"
        }
        Error::InvalidMessage(_) => "it does not speak TLS. Leave out the --tls options",
        other => return other.to_string(),
    }
    .into()
}
