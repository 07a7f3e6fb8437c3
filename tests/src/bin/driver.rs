//! Runs the calls that `harness::Driver` sends, with the Rust client.

use std::time::Duration;

use counter_client::{Client, Error, Increment, Key, Options, Set};
use futures_util::future::join_all;
use serde_json::{Value, json};

fn key_of(model: &Value, id: &Value, column: &Value) -> Result<Key, Error> {
    let text = |part: &Value| part.as_str().map_or(part.to_string(), str::to_owned);
    match id.as_array().map(Vec::as_slice) {
        Some([first, second]) => Key::new(&text(model), (text(first), text(second)), &text(column)),
        _ => Key::new(&text(model), text(id), &text(column)),
    }
}

async fn run(client: &Client, call: &Value, token: &str) -> Result<Value, Error> {
    let (method, args, named) = (call[0].as_str().unwrap(), &call[1], &call[2]);
    if method == "page" {
        let keys = args[1].as_array().unwrap().iter().map(|id| key_of(&args[0], id, &args[2]));
        return Ok(json!(client.page(&keys.collect::<Result<Vec<_>, _>>()?).await?));
    }
    let (key, amount) = (key_of(&args[0], &args[1], &args[2])?, args[3].as_i64().unwrap_or(0));
    let mut increment = Increment::by(amount).id(token);
    if let Some(min) = named["min"].as_i64() {
        increment = increment.min(min);
    }
    if let Some(max) = named["max"].as_i64() {
        increment = increment.max(max);
    }
    Ok(match method {
        "get" => json!(client.get(&key).await?),
        "count" => json!(client.count(&key, amount).await?),
        "set" => json!(client.set_with(&key, &Set::to(amount).id(token)).await?),
        "incr" => json!(client.incr_with(&key, &increment).await?),
        _ => match client.incr_with(&key, &increment).await {
            Err(Error::Bound { .. }) => json!(false),
            counted => json!(counted.map(|_| true)?),
        },
    })
}

/// Makes one call, and returns its result or its error in the form that all languages share.
async fn attempt(client: &Client, call: &Value) -> Value {
    let token = call[2]["token"].as_str().map_or(fastrand::u128(..).to_string(), str::to_owned);
    let error = match run(client, call, &token).await {
        Ok(result) => return result,
        Err(error) => error,
    };
    let code = match &error {
        Error::InvalidKey(_) => return json!(format!("invalid: {error}")),
        Error::OutcomeUnknown(_) if call[0] == "count" => return json!("unknown: "),
        Error::OutcomeUnknown(_) => return json!(format!("unknown: {token}")),
        Error::Unavailable(reason) if reason.starts_with("it is down") => "DOWN",
        Error::NoRow => "NOROW",
        Error::NotLoaded => "COLD",
        Error::Refused { code, .. } => code,
        _ => "UNAVAILABLE",
    };
    json!(format!("not counted: {code}: {error}"))
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let server = format!("app:app-password@127.0.0.1:{}", args[1]);
    let url = match args[0].as_str() {
        "sentinel" => format!("redis+sentinel://{server}/main"),
        _ => format!("redis://{server}"),
    };
    let mut client = Client::connect(&url).await?;
    for line in std::io::stdin().lines() {
        let calls: Vec<Value> = serde_json::from_str(&line.unwrap()).unwrap();
        if calls[0][0] == "limit" {
            let time = Duration::from_secs(calls[0][1][0].as_u64().unwrap());
            let options = Options::default().call_timeout(time);
            client = Client::connect_with(&url, options).await?.with_prefix(&args[2])?;
            println!("[null]");
        } else {
            println!("{}", json!(join_all(calls.iter().map(|call| attempt(&client, call))).await));
        }
    }
    Ok(())
}
