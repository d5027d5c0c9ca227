//! TLS for NBD and the cluster: the certificates, in the folder layout of QEMU and libnbd, and the relay.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Result, anyhow, ensure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::Handle;
use tokio_rustls::rustls::client::{Resumption, WebPkiServerVerifier};
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, ServerName,
};
use tokio_rustls::rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, CertificateError, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::server::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::runtime::locked;
use crate::units::MIB;

const AUTHORITIES: &str = "ca-cert.pem";
const REVOCATIONS: &str = "ca-crl.pem";
const CERTIFICATE: &str = "server-cert.pem";
const KEY: &str = "server-key.pem";
const CLIENT_CERTIFICATE: &str = "client-cert.pem";
const CLIENT_KEY: &str = "client-key.pem";

const MAX_FILE_BYTES: u64 = 16 * MIB;
const MAX_THREADS: usize = 4;
/// In each direction. It is what rustls encrypts in one go.
const RELAY_BUFFER_BYTES: usize = 64 << 10;

pub struct Tls {
    folder: PathBuf,
    /// A member of a cluster shows the same certificate when it calls.
    ends: Mutex<(TlsAcceptor, TlsConnector)>,
}

impl Tls {
    pub fn load(folder: &Path) -> Result<Self> {
        Ok(Self { folder: folder.to_owned(), ends: Mutex::new(read_folder(folder)?) })
    }

    /// For new connections. Those that are open go on.
    pub fn reload(&self) {
        match read_folder(&self.folder) {
            Ok(ends) => {
                *locked(&self.ends) = ends;
                tracing::info!("reloaded the certificates in {}", self.folder.display());
            }
            Err(error) => tracing::error!("{error}; until then the earlier certificates are used"),
        }
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let acceptor = locked(&self.ends).0.clone();
        acceptor.accept(stream).await
    }

    pub async fn connect(
        &self,
        host: &str,
        stream: TcpStream,
    ) -> io::Result<tokio_rustls::client::TlsStream<TcpStream>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connector = locked(&self.ends).1.clone();
        connector.connect(name, stream).await
    }
}

/// At least one.
fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<Vec<T>> {
    let (shown, mut bytes) = (path.display(), Vec::new());
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| anyhow!("cannot read {shown}: {error}; put {what} there"))?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "{shown} has over 16 MiB; put {what} there");
    let text = crate::text::to_string(&bytes).map_or(bytes, String::into_bytes);
    let found: Vec<T> = T::pem_slice_iter(&text)
        .collect::<Result<_, _>>()
        .map_err(|_| anyhow!("{shown} is damaged or cut short; put {what} there"))?;
    ensure!(!found.is_empty(), "{shown} lacks {what}; put that there, in PEM format");
    Ok(found)
}

fn unusable(path: &Path, error: &dyn std::fmt::Display) -> anyhow::Error {
    anyhow!("cannot use {}: {error}; make it anew, as docs/nbd.md shows", path.display())
}

fn is_absent(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
}

/// Whom a folder trusts.
struct Trust {
    provider: Arc<CryptoProvider>,
    roots: Arc<RootCertStore>,
    revoked: Vec<CertificateRevocationListDer<'static>>,
    revocations: PathBuf,
}

impl Trust {
    /// `others` are those whose certificates it is to check.
    fn read(folder: &Path, others: &str) -> Result<Self> {
        let [authorities, revocations] = [AUTHORITIES, REVOCATIONS].map(|name| folder.join(name));
        let mut roots = RootCertStore::empty();
        for root in read_pem(&authorities, &format!("the certificate that signs the {others}"))? {
            roots.add(root).map_err(|error| unusable(&authorities, &error))?;
        }
        let revoked = match is_absent(&revocations) {
            true => Vec::new(),
            false => read_pem(&revocations, "a list of revoked certificates")?,
        };
        #[allow(deprecated, reason = "it lacks post-quantum key exchange, and builds far quicker")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        Ok(Self { provider, roots: Arc::new(roots), revoked, revocations })
    }

    fn acceptor(&self, own: &OwnCertificate) -> Result<TlsAcceptor> {
        let verifier =
            WebPkiClientVerifier::builder_with_provider(self.roots.clone(), self.provider.clone())
                .with_crls(self.revoked.clone())
                .build()
                .map_err(|error| unusable(&self.revocations, &error))?;
        let mut config = ServerConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(own.chain.clone(), own.secret.clone_key())
            .map_err(|error| own.explain(&error))?;
        // A resumed session would skip the check of its certificate.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config).into())
    }

    fn connector(&self, own: Option<&OwnCertificate>) -> Result<TlsConnector> {
        let verifier =
            WebPkiServerVerifier::builder_with_provider(self.roots.clone(), self.provider.clone())
                .with_crls(self.revoked.clone())
                .build()
                .map_err(|error| unusable(&self.revocations, &error))?;
        let builder = ClientConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()?
            .with_webpki_verifier(verifier);
        let mut config = match own {
            Some(own) => builder
                .with_client_auth_cert(own.chain.clone(), own.secret.clone_key())
                .map_err(|error| own.explain(&error))?,
            None => builder.with_no_client_auth(),
        };
        config.resumption = Resumption::disabled();
        Ok(Arc::new(config).into())
    }
}

struct OwnCertificate {
    chain: Vec<CertificateDer<'static>>,
    secret: PrivateKeyDer<'static>,
    name: &'static str,
    paths: [PathBuf; 2],
}

impl OwnCertificate {
    fn read(folder: &Path, [name, key]: [&'static str; 2], owner: &str) -> Result<Self> {
        let paths = [name, key].map(|name| folder.join(name));
        let chain = read_pem(&paths[0], &format!("the {owner}'s certificate"))?;
        let secret = read_pem(&paths[1], "a private key without a passphrase")?.remove(0);
        Ok(Self { chain, secret, name, paths })
    }

    fn explain(&self, error: &rustls::Error) -> anyhow::Error {
        let [certificate, key] = &self.paths;
        match error {
            rustls::Error::InconsistentKeys(_) => {
                anyhow!(
                    "{} is not the key of {}; put a matching pair there",
                    key.display(),
                    self.name
                )
            }
            rustls::Error::InvalidCertificate(_) => unusable(certificate, error),
            _ => unusable(key, error),
        }
    }
}

fn read_folder(folder: &Path) -> Result<(TlsAcceptor, TlsConnector)> {
    let trust = Trust::read(folder, "clients'")?;
    let own = OwnCertificate::read(folder, [CERTIFICATE, KEY], "server")?;
    Ok((trust.acceptor(&own)?, trust.connector(Some(&own))?))
}

/// For a disk's server, which may ask for no certificate.
pub fn nbd_connector(folder: &Path) -> Result<TlsConnector> {
    let (trust, names) = (Trust::read(folder, "server's")?, [CLIENT_CERTIFICATE, CLIENT_KEY]);
    let has_own = !names.iter().all(|name| is_absent(&folder.join(name)));
    let own = has_own.then(|| OwnCertificate::read(folder, names, "client")).transpose()?;
    trust.connector(own.as_ref())
}

/// Why a client's TLS handshake failed, and the next step.
pub fn explain(error: &io::Error) -> String {
    use rustls::Error::{AlertReceived, InvalidCertificate, NoCertificatesPresented};
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(NoCertificatesPresented) => {
            format!("it shows no certificate; give it one that {AUTHORITIES} has signed")
        }
        Some(InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        )) => {
            format!("its certificate is not signed by {AUTHORITIES}; give it one that is")
        }
        Some(InvalidCertificate(CertificateError::Revoked)) => {
            format!("{REVOCATIONS} revokes its certificate; give it a new one")
        }
        Some(InvalidCertificate(CertificateError::UnknownRevocationStatus)) => {
            format!("{REVOCATIONS} has no list from its certificate's issuer; add one")
        }
        Some(InvalidCertificate(_)) => {
            format!("{error}; give it a current X.509 version 3 certificate for clientAuth")
        }
        Some(AlertReceived(_)) | None => {
            format!("it broke off ({error}); check that it trusts {CERTIFICATE} for this address")
        }
        Some(_) => format!("{error}; have it use TLS 1.2 or 1.3 with certificates"),
    }
}

/// Threads of their own, so that busy clients do not hold up the control plane. They last as long
/// as the process.
pub fn threads() -> io::Result<Handle> {
    static THREADS: Mutex<Option<Handle>> = Mutex::new(None);
    let mut threads = locked(&THREADS);
    if let Some(threads) = &*threads {
        return Ok(threads.clone());
    }
    let count = std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS);
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    let runtime = builder.worker_threads(count).thread_name("tls").enable_all().build()?;
    Ok(threads.insert(Box::leak(Box::new(runtime)).handle().clone()).clone())
}

/// Copies until either side ends, and then closes `to`.
async fn pump(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    let mut buffer: Vec<u8> = Vec::with_capacity(RELAY_BUFFER_BYTES);
    while from.read_buf(&mut buffer).await.is_ok_and(|count| count > 0) {
        to.write_all(&buffer).await?;
        // The peer may send nothing more until it has all of this.
        to.flush().await?;
        buffer.clear();
    }
    to.shutdown().await
}

/// Ends with the last reply, so that requests in flight are answered however the requests end.
pub async fn relay(client: impl AsyncRead + AsyncWrite, mut worker: UnixStream) -> io::Result<()> {
    let (from_client, to_client) = tokio::io::split(client);
    let (from_worker, to_worker) = worker.split();
    let requests = async {
        let _ = pump(from_client, to_worker).await;
        std::future::pending().await
    };
    tokio::select! {
        ended = requests => ended,
        ended = pump(from_worker, to_client) => ended,
    }
}
