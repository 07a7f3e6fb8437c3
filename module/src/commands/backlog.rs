//! This module implements `COUNTER.BACKLOG`, which reports the flushes and loads that are pending
//! on this Redis node.

use super::leases::reply_ids;
use super::patterns::Patterns;
use super::{in_database_zero, parse};
use crate::Module;
use crate::compat::PROTOCOL;
use crate::ffi::{self, Access, Context, Str};
use crate::state::{Binding, Level, Permits, Result, StuckCounter, shown};

/// The maximum number of dirty counters that one reply lists.
const DIRTY_PAGE: usize = 1_000;

pub fn backlog(module: &mut Module, ctx: Context, args: &[Str]) -> Result {
    in_database_zero(ctx)?;
    let parse::BacklogRequest { model, stuck: stuck_limit, dirty_from } = parse::backlog(args)?;
    let (state, now) = (&mut module.state, ffi::now());
    let mark = state.next_mark(now);
    let mut patterns = Patterns::of(ctx, Access::Read);
    let dirty =
        model.zip(dirty_from).map(|(model, from)| state.dirty_keys(model, from, DIRTY_PAGE));
    patterns.require_keys(dirty.iter().flatten().map(|(key, _)| *key))?;
    let node = [
        ("mark", Some(mark as i64)),
        ("primary", Some(i64::from(!ctx.flags().replica()))),
        ("max_batch", Some(state.settings.max_batch)),
    ];
    // The reply's size includes a fixed 3 for the fields `models`, `protocol` and `bindings`. A
    // request that names no model gets three more fields, about the node as a whole.
    let whole_node_fields = if model.is_none() { 3 } else { 0 };
    ctx.reply_map(node.len() + 3 + usize::from(dirty.is_some()) + whole_node_fields);
    ctx.reply_fields(&node);
    ctx.reply_text("models");
    let models = state.backlog(model);
    ctx.reply_map(models.len());
    for model in models {
        let fields = [
            ("dirty", Some(model.dirty as i64)),
            ("leased", Some(model.leased as i64)),
            ("loads", Some(model.loads as i64)),
            ("oldest", model.oldest.map(|mark| mark as i64)),
        ];
        ctx.reply_text(shown(model.model));
        ctx.reply_map(fields.len() + stuck_limit.map_or(0, |_| 2));
        ctx.reply_fields(&fields);
        if let Some(limit) = stuck_limit {
            let (count, mut listed) = state.stuck(model.model, limit, now);
            listed.retain(|stuck| patterns.key(stuck.key));
            ctx.reply_fields(&[("stuck", Some(count as i64))]);
            ctx.reply_text("stuck_counters");
            ctx.reply_array(listed.len());
            listed.iter().for_each(|stuck| reply_stuck(ctx, stuck));
        }
    }
    ctx.reply_fields(&[("protocol", Some(PROTOCOL))]);
    let bindings: Vec<_> = match model {
        Some(model) => state.bindings().get_key_value(model).into_iter().collect(),
        None => state.bindings().iter().collect(),
    };
    ctx.reply_text("bindings");
    ctx.reply_map(bindings.len());
    for (model, binding) in bindings {
        ctx.reply_text(shown(model));
        reply_binding(ctx, binding);
    }
    if let Some(dirty) = dirty {
        ctx.reply_text("dirty_counters");
        ctx.reply_array(dirty.len());
        for (key, oldest) in dirty {
            ctx.reply_array(2);
            ctx.reply_text(key);
            ctx.reply_integer(oldest as i64);
        }
    }
    // The node's replication ids and its usage of each limit (`caps`) are sent only if the request
    // names no model. That keeps the frequent requests cheap: a syncer asks about single models
    // often, but about the whole node only once a second.
    if model.is_none() {
        let history = ctx.history();
        ctx.reply_texts(&[("history", &history.own), ("inherited_history", &history.inherited)]);
        ctx.reply_text("caps");
        reply_levels(ctx, &state.levels(now));
    }
    Ok(())
}

fn reply_levels(ctx: Context, levels: &[Level]) {
    ctx.reply_map(levels.len());
    for Level { cap, used, limit, refusals } in levels {
        let fields =
            [("used", *used as i64), ("limit", *limit as i64), ("refusals", *refusals as i64)];
        ctx.reply_text(cap.name());
        ctx.reply_map(fields.len());
        ctx.reply_fields(&fields.map(|(name, number)| (name, Some(number))));
    }
}

fn reply_binding(ctx: Context, binding: &Binding) {
    ctx.reply_map(6);
    let database = format!("{:016x}", binding.database);
    ctx.reply_texts(&[("database", &database), ("address", &binding.address)]);
    ctx.reply_fields(&[("flushed_at", Some(binding.flushed_at)), ("lost_at", binding.lost_at)]);
    ctx.reply_text("witnesses");
    reply_ids(ctx, &binding.witnesses);
    ctx.reply_text("columns");
    ctx.reply_array(binding.columns.len());
    binding.columns.iter().for_each(|column| ctx.reply_text(column));
}

fn reply_stuck(ctx: Context, stuck: &StuckCounter) {
    let texts = [("key", Some(stuck.key)), ("cause", stuck.cause), ("holder", stuck.lessee)];
    let numbers = [
        ("pending", i64::try_from(stuck.pending).ok()),
        ("oldest", Some(stuck.oldest as i64)),
        ("lasting", Some(i64::from(stuck.lasting))),
    ];
    ctx.reply_map(texts.len() + numbers.len());
    for (name, text) in texts {
        ctx.reply_text(name);
        match text {
            Some(text) => ctx.reply_text(text),
            None => ctx.reply_value(None),
        }
    }
    ctx.reply_fields(&numbers);
}
