# frozen_string_literal: true

# Safe counters for redis-rb's Redis and Redis::Cluster. See clients.md in the manual.
# An array as id is an id of several columns.

require "redis"
require "securerandom"

class Counters
  RETRY_SECONDS = 5.0 # Must stay well below counter.token-window-ms.
  PAGE_SECONDS = 0.25
  # An error from Redis starts with a code. Any but these would only come again.
  FINAL = /\A(?!COLD|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|LOADING|READONLY|MOVED|ASK)[A-Z]+ /

  def initialize(redis, prefix = "")
    @redis = redis
    @prefix = prefix
  end

  def key(model, id, column)
    parts = [id].flatten
    raise ArgumentError, "#{id.inspect} is no id" if parts.include?(nil)

    parts = parts.map { |part| part.to_s.gsub(/[\\,]/) { |char| "\\#{char}" } } if parts.size > 1
    "#{@prefix}{#{model}:#{parts.join(",")}}:#{column}"
  end

  # Counts once. Returns the new value, or nil if it is counted but not loaded yet.
  def incr(model, id, column, by = 1, token: nil)
    count(key(model, id, column), by, token, [])
  end

  # Counts once and returns true, or returns false if that would cross min or max.
  def incr_within(model, id, column, by, min: nil, max: nil, token: nil)
    count(key(model, id, column), by, token, { "MIN" => min, "MAX" => max }.compact.flatten)
    true
  rescue Redis::CommandError => e
    e.message.start_with?("BOUND ") ? false : raise
  end

  # The values, in order. Nil stands for no row, or for one that did not load in time.
  def page(model, ids, column)
    keys = ids.map { |id| key(model, id, column) }
    values = ask("COUNTER.PEEK", keys).transform_values(&:first)
    # PEEK has asked for the loads. INFO tells a counter that is still cold from a missing row.
    cold = values.keys.reject { |key| values[key] }
    give_up = now + PAGE_SECONDS
    pause = 0.001
    while cold.any? && now < give_up
      sleep pause
      infos = ask("COUNTER.INFO", cold).transform_values { |info| info.is_a?(Hash) ? info : Hash[*info] }
      values.update(infos.transform_values { |info| info["value"] })
      cold.select! { |key| infos[key]["state"] == "cold" }
      pause = [pause * 2, 0.025].min
    end
    values.values_at(*keys)
  end

  private

  def count(key, by, token, bounds)
    # Every attempt has the same token, be it ours or one that redis-rb makes by itself.
    command = ["COUNTER.INCR", key, by, "ID", token || SecureRandom.hex, *bounds]
    give_up = now + RETRY_SECONDS
    pause = 0.002
    begin
      @redis.call(*command)
    rescue Redis::BaseError => e
      raise if FINAL.match?(e.message) || now + pause > give_up

      sleep pause
      pause = [pause * 2, 0.5].min
      retry
    end
  end

  def ask(command, keys)
    keys.zip(@redis.pipelined { |pipeline| keys.each { |key| pipeline.call(command, key) } }).to_h
  end

  def now
    Process.clock_gettime(Process::CLOCK_MONOTONIC)
  end
end
