//! This module is the HTTP server for `/metrics`, `/healthz` and `/readyz`.

use std::future::ready;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{ALLOW, CONTENT_TYPE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::Syncer;
use crate::error::{Error, Result};

pub async fn listen(syncer: &Arc<Syncer>, address: SocketAddr) -> Result<()> {
    let refused = |error| Error::Config(format!("metrics: cannot listen on {address}: {error}"));
    let listener = TcpListener::bind(address).await.map_err(refused)?;
    tracing::info!(address = %listener.local_addr().map_err(refused)?, "serving /metrics, /healthz and /readyz");
    tokio::spawn(serve(Arc::clone(syncer), listener));
    Ok(())
}

async fn serve(syncer: Arc<Syncer>, listener: TcpListener) {
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // `accept` may have failed because the process is out of file descriptors. Without a
            // pause, this loop would spin until one is free.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let syncer = Arc::clone(&syncer);
        let service = service_fn(move |request| {
            ready(respond(&syncer, request.method(), request.uri().path()))
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

/// Returns the names of everything that is failing now: servers, jobs, and the models that have a
/// column which cannot be written.
fn failing(syncer: &Syncer) -> Vec<String> {
    let unusable = syncer.models.iter().filter(|model| model.table.unusable_columns() > 0);
    let unusable = unusable.map(|model| format!("a column of {}", model.config.name));
    syncer.health.failing().into_iter().chain(unusable).collect()
}

fn respond(syncer: &Syncer, method: &Method, path: &str) -> hyper::http::Result<Response<String>> {
    let (response, failing) = (Response::builder(), failing(syncer));
    let (status, body) = match path {
        "/metrics" => (200, syncer.metrics.encode(failing.len())),
        "/readyz" if !failing.is_empty() => (503, format!("failing: {}\n", failing.join(", "))),
        "/readyz" if !syncer.health.has_started() => (503, "starting\n".into()),
        "/readyz" | "/healthz" => (200, "ok\n".into()),
        _ => return response.status(404).body(String::new()),
    };
    if method != Method::GET && method != Method::HEAD {
        return response.status(405).header(ALLOW, "GET,HEAD").body(String::new());
    }
    let kind = match path {
        "/metrics" => "application/openmetrics-text; version=1.0.0; charset=utf-8",
        _ => "text/plain; charset=utf-8",
    };
    response.status(status).header(CONTENT_TYPE, kind).body(body)
}
