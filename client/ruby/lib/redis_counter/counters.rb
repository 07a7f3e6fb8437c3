# frozen_string_literal: true

require "redis"
require "securerandom"

require_relative "calls"
require_relative "cluster"
require_relative "keys"
require_relative "server"

module RedisCounter
  # The client. Every call returns within its timeout, and threads may share it.
  # An id of several columns is an Array.
  class Counters
    # redis is a Redis, also one for Sentinel, a Redis::Cluster, or a ConnectionPool of either.
    def initialize(redis, prefix = "", timeout: 2.0)
      # Retries must end well within counter.token-window-ms.
      raise ArgumentError, "timeout must be above 0 and at most 60 seconds" unless timeout.positive? && timeout <= 60

      @prefix = Keys.prefix(prefix)
      @calls = Calls.new(transport_for(redis), timeout.to_f)
    end

    # The counter's key, for sending other commands yourself.
    def key(model, id, column) = Keys.spell(@prefix, model, id, column)

    # Counts once. Returns the new value, or nil if it is counted but not loaded yet.
    def incr(model, id, column, by = 1, token: nil)
      write(["COUNTER.INCR", key(model, id, column), Keys.integer(by)], token)
    end

    # Counts once and returns true, or returns false if that would cross min or max.
    def incr_within(model, id, column, by, min: nil, max: nil, token: nil)
      command = ["COUNTER.INCR", key(model, id, column), Keys.integer(by)]
      command.push("MIN", Keys.integer(min)) if min
      command.push("MAX", Keys.integer(max)) if max
      write(command, token)
      true
    rescue NotCounted => e
      raise unless e.code == "BOUND"

      false
    end

    # Counts without a token, as suits views. It is not sent again if its reply is lost.
    def count(model, id, column, by = 1)
      @calls.request(["COUNTER.INCR", key(model, id, column), Keys.integer(by)], nil)
      nil
    end

    # Sets the counter, and returns the value that it had.
    def set(model, id, column, value, token: nil)
      previous = write(["COUNTER.SET", key(model, id, column), Keys.integer(value)], token)
      previous || raise(NotCounted, "ERR the token was used for an increment")
    end

    # The value. Nil stands for no row, or for one that did not load in time.
    def get(model, id, column)
      start = Health.now
      name = key(model, id, column)
      @calls.await_loads({ name => @calls.request(["COUNTER.PEEK", name], nil).first }, start)[name]
    end

    # get for many rows, in order. It also gives nil where Redis is down.
    def page(model, ids, column)
      start = Health.now
      keys = ids.map { |id| key(model, id, column) }
      values = @calls.await_loads(@calls.peek(keys, start), start)
      keys.map { |name| values[name] }
    end

    # The default would show the client's settings, and so its password.
    def inspect = "#<#{self.class} prefix=#{@prefix.inspect}>"

    private

    def peek(keys) = @calls.peek(keys, Health.now)

    def write(command, token)
      token = Keys.token(token || SecureRandom.hex)
      @calls.request([*command, "ID", token], token)
    end

    def transport_for(redis)
      redis = redis.with(&:itself) if redis.class.to_s == "ConnectionPool"
      return Cluster.new(redis) if redis.class.to_s == "Redis::Cluster" && redis.is_a?(Redis)
      return Server.new(redis) if redis.instance_of?(Redis) && redis._client.class.to_s != "Redis::Cluster"

      raise ArgumentError, "Counters needs a Redis, a Redis::Cluster of redis-clustering, or a ConnectionPool " \
                           "of them, not this #{redis.class}"
    end
  end
end
