//! `COUNTER.BACKLOG`: what a node has pending.

use super::{Outcome, in_database_zero, parse};
use crate::Module;
use crate::ffi::{self, Context, Str};
use crate::state::Stuck;

/// Tells a syncer which options it may send. Version 0.1.0 has no such field, and counts as 1.
const PROTOCOL: i64 = 2;

pub fn backlog(module: &mut Module, ctx: Context, args: &[Str]) -> Outcome {
    in_database_zero(ctx)?;
    let (model, stuck_limit) = parse::backlog(args)?;
    let (state, now) = (&mut module.state, ffi::now());
    let node = [
        ("mark", Some(state.stamp(now) as i64)),
        ("primary", Some(i64::from(!ctx.flags().replica()))),
        ("max_batch", Some(state.settings.max_batch)),
    ];
    ctx.reply_map(node.len() + 2);
    ctx.reply_fields(&node);
    ctx.reply_text("models");
    let models = state.backlog(model);
    ctx.reply_map(models.len());
    for model in models {
        let fields = [
            ("dirty", Some(model.dirty as i64)),
            ("leased", Some(model.leased as i64)),
            ("loads", Some(model.loads as i64)),
            ("oldest", model.oldest.map(|stamp| stamp as i64)),
        ];
        ctx.reply_text(model.model);
        ctx.reply_map(fields.len() + stuck_limit.map_or(0, |_| 2));
        ctx.reply_fields(&fields);
        if let Some(limit) = stuck_limit {
            let (count, listed) = state.stuck(model.model, limit, now);
            ctx.reply_fields(&[("stuck", Some(count as i64))]);
            ctx.reply_text("stuck_counters");
            ctx.reply_array(listed.len());
            listed.iter().for_each(|stuck| reply_stuck(ctx, stuck));
        }
    }
    ctx.reply_fields(&[("protocol", Some(PROTOCOL))]);
    Ok(())
}

fn reply_stuck(ctx: Context, stuck: &Stuck) {
    let texts = [("key", Some(stuck.key)), ("cause", stuck.cause), ("holder", stuck.holder)];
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
