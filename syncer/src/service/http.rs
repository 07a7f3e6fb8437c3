//! `/metrics`, `/healthz` and `/readyz`.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use tokio::net::TcpListener;

use super::Syncer;
use crate::error::{Error, Result};

pub async fn listen(syncer: &Arc<Syncer>, address: SocketAddr) -> Result<()> {
    let refused = |error| Error::Config(format!("metrics: cannot listen on {address}: {error}"));
    let listener = TcpListener::bind(address).await.map_err(refused)?;
    tracing::info!(address = %listener.local_addr().map_err(refused)?, "serving /metrics, /healthz and /readyz");
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(ready))
        .with_state(Arc::clone(syncer));
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(())
}

fn failing(syncer: &Syncer) -> Vec<String> {
    let held_up = syncer.models.iter().filter(|model| model.held_up_columns() > 0);
    let held_up = held_up.map(|model| format!("a column of {}", model.config.name));
    syncer.health.failing().into_iter().chain(held_up).collect()
}

async fn metrics(State(syncer): State<Arc<Syncer>>) -> impl IntoResponse {
    let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    ([(header::CONTENT_TYPE, kind)], syncer.metrics.encode(failing(&syncer).len()))
}

async fn ready(State(syncer): State<Arc<Syncer>>) -> impl IntoResponse {
    match failing(&syncer).as_slice() {
        [] if syncer.health.has_started() => (StatusCode::OK, "ok\n".to_owned()),
        [] => (StatusCode::SERVICE_UNAVAILABLE, "starting\n".to_owned()),
        failing => (StatusCode::SERVICE_UNAVAILABLE, format!("failing: {}\n", failing.join(", "))),
    }
}
