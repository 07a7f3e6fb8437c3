# frozen_string_literal: true

require_relative "redis_counter/counters"
require_relative "redis_counter/fake"

# Counters in Redis that reach MySQL or PostgreSQL exactly once.
module RedisCounter
  class << self
    # The Counters that Active Record's models use.
    attr_accessor :counters
  end

  private_constant :Calls, :Cluster, :Flight, :Health, :Keys, :Loss, :Memory, :Refusal, :Server, :Transport
end

require_relative "redis_counter/active_record" if defined?(ActiveSupport.on_load)
