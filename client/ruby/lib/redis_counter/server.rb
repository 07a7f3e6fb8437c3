# frozen_string_literal: true

require_relative "transport"

module RedisCounter
  # The transport for one server, or for Sentinel.
  class Server < Transport
    def initialize(redis)
      super()
      @redis = redis
    end

    private

    def connect(_node) = @redis.dup

    def exchange(flight)
      replies = with_connection(flight.node) do |redis|
        # Before version 5, redis-rb connects only once it has a command to send.
        redis._client.connect if Redis::VERSION.start_with?("4.") && !redis.connected?
        redis.without_reconnect do
          flight.depart
          # Version 4 resends a pipeline all the same, but only reads come several at a time.
          next [redis.call(*flight.commands.first)] if flight.commands.one?

          redis.pipelined { |pipeline| flight.commands.each { |command| pipeline.call(*command) } }
        end
      end
      flight.outcomes.update(flight.commands.zip(replies).to_h)
    end
  end
end
