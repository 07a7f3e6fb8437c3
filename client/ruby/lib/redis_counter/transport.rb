# frozen_string_literal: true

require_relative "health"
require_relative "outcomes"

module RedisCounter
  # The commands for one node, and what has come of them so far.
  class Flight
    attr_reader :node, :commands, :outcomes

    def initialize(node, commands)
      @node = node
      @commands = commands
      @outcomes = {}
      @was_sent = false
    end

    # Called just before the commands are written.
    def depart
      @was_sent = true
    end

    # Gives the error to every command that has no outcome yet.
    def fail_with(error)
      # An error reply starts with its code.
      if /\A[A-Z]{3,} /.match?(error.message) && !error.is_a?(SystemCallError)
        settle(Refusal.new(error.message))
      else
        settle(Loss.new(error.message, was_sent: @was_sent, timed_out: error.class.to_s.include?("Timeout")))
      end
    end

    def abandon = settle(Loss.new("Redis did not answer in time", was_sent: @was_sent, timed_out: true))

    private

    def settle(outcome)
      commands.each { |command| outcomes[command] = outcome unless outcomes.key?(command) }
    end
  end

  # Sends each command at most once, on connections of its own with the settings of the user's.
  #
  # redis-rb may connect, look up names and retry for as long as it likes. So each exchange runs in
  # a thread, which is killed at the deadline. Its connection is not used again.
  class Transport
    def initialize
      @mutex = Mutex.new
      @idle = {}
      @process = Process.pid
    end

    # Names the node of a key, without any IO.
    def node_of(_key) = ""

    def deliver(commands, deadline)
      flights = commands.group_by { |command| node_of(command.fetch(1)) }.map { |node, own| Flight.new(node, own) }
      threads = flights.map { |flight| Thread.new { fly(flight) } }
      begin
        threads.each { |thread| thread.join([deadline - Health.now, 0.0].max) }
      ensure
        # A thread that has been killed writes nothing more, even if it has yet to end.
        threads.each(&:kill)
      end
      flights.each(&:abandon)
      outcomes = flights.flat_map { |flight| flight.outcomes.to_a }.to_h
      commands.map { |command| outcomes[command] }
    end

    private

    def fly(flight)
      exchange(flight)
    rescue StandardError => e
      flight.fail_with(e)
    end

    def with_connection(node)
      connection = @mutex.synchronize { idle(node).pop } || connect(node)
      is_sound = false
      begin
        result = yield connection
        is_sound = true
        result
      rescue StandardError => e
        # After other errors, such as READONLY, a new connection may lead to a new primary.
        is_sound = /\A(BOUND|COLD|NOROW|LIMIT|OOM|MOVED|ASK) /.match?(e.message)
        raise
      ensure
        is_sound ? @mutex.synchronize { idle(node).push(connection) } : discard(node, connection)
      end
    end

    # The idle connections lead to the same server as the one that has failed.
    def discard(node, connection)
      [connection, *@mutex.synchronize { @idle.delete(node) }].each(&:close)
    end

    def idle(node)
      # After a fork, the connections are the parent's.
      @idle = {} unless @process == Process.pid
      @process = Process.pid
      @idle[node] ||= []
    end
  end
end
