# frozen_string_literal: true

require_relative "errors"
require_relative "health"
require_relative "outcomes"

module RedisCounter
  # Decides when to send a command again, and when to give up.
  class Calls
    LOAD_SECONDS = 0.25
    # Refusals of a node that serves nothing at present.
    OUTAGES = %w[CLUSTERDOWN MASTERDOWN LOADING BUSY].freeze
    # Refusals that are worth another try.
    PASSING = (OUTAGES + %w[COLD READONLY NOREPLICAS TRYAGAIN MOVED ASK]).freeze
    # The module looks for the token before it gives these, so no earlier attempt has counted.
    VERDICTS = %w[BOUND NOROW COLD].freeze

    def initialize(transport, timeout)
      @transport = transport
      @timeout = timeout
      @health = Health.new
    end

    # Sends one command until it is answered. A write with no token goes out at most once.
    def request(command, token)
      start = Health.now
      key = command.fetch(1)
      raise NotCounted, "DOWN Redis is not answering, and is tried once a second" if admit([key]).empty?

      in_doubt = in_flight = false
      pause = 0.002
      loop do
        node = @transport.node_of(key)
        outcome = deliver([command], start + @timeout).first
        case outcome
        when Refusal
          in_doubt = in_flight || (in_doubt && !VERDICTS.include?(outcome.code))
          is_final = !PASSING.include?(outcome.code)
        when Loss
          in_doubt ||= outcome.was_sent && command.first != "COUNTER.PEEK"
          in_flight ||= in_doubt && outcome.timed_out
          is_final = in_doubt && token.nil?
        else return outcome
        end
        is_late = Health.now + pause > last_try(start)
        @health.note_silence(node, start) if is_late && silence?(outcome)
        raise failure(outcome, in_doubt, token) if is_final || is_late

        sleep pause
        pause = [pause * 2, 0.1].min
      end
    end

    # The values that Redis has now, by key. This asks for the loads of the others.
    def peek(keys, start) = read("COUNTER.PEEK", admit(keys), start).transform_values(&:first)

    # Adds the values that are loaded soon. INFO tells a counter that is cold from a missing row.
    def await_loads(values, start)
      cold = values.keys.reject { |key| values[key] }
      give_up = [Health.now + LOAD_SECONDS, last_try(start)].min
      pause = 0.001
      while !cold.empty? && Health.now + pause < give_up
        sleep pause
        infos = read("COUNTER.INFO", cold, start).transform_values { |info| info.is_a?(Hash) ? info : Hash[*info] }
        infos.each { |key, info| values[key] = info["value"] }
        cold = infos.keys.select { |key| infos.fetch(key)["state"] == "cold" }
        pause = [pause * 2, 0.025].min
      end
      values
    end

    private

    def failure(outcome, in_doubt, token)
      return OutcomeUnknown.new("the write may have been counted: #{outcome.text}", token) if in_doubt

      NotCounted.new(outcome.is_a?(Loss) ? "UNAVAILABLE #{outcome.text}" : outcome.text)
    end

    # The replies that could be had. A second try gets past a connection that had gone stale.
    def read(name, keys, start)
      replies = {}
      2.times do
        left = keys.uniq.reject { |key| replies.key?(key) }
        break if left.empty? || Health.now > last_try(start)

        nodes = left.map { |key| @transport.node_of(key) }
        deliver(left.map { |key| [name, key] }, start + @timeout).each_with_index do |outcome, at|
          case outcome
          when Loss then @health.note_silence(nodes.fetch(at), start) if outcome.timed_out
          when Refusal then raise NotCounted, outcome.text unless [*PASSING, "DOWN"].include?(outcome.code)
          else replies[left.fetch(at)] = outcome
          end
        end
      end
      replies
    end

    # The keys whose nodes are not down. Once a second, such a node is tried with a read.
    def admit(keys)
      start = Health.now
      nodes = keys.to_h { |key| [key, @transport.node_of(key)] }
      probes = nodes.select { |_key, node| @health.claim_probe(node) }
      deliver(probes.keys.map { |key| ["COUNTER.PEEK", key] }, start + (@timeout / 4)) unless probes.empty?
      probes.each_value { |node| @health.note_silence(node, start) }
      keys.reject { |key| @health.down?(nodes.fetch(key)) }
    end

    def deliver(commands, deadline)
      nodes = commands.map { |command| @transport.node_of(command.fetch(1)) }
      @transport.deliver(commands, deadline).each_with_index do |outcome, at|
        @health.note_answer(nodes.fetch(at)) unless silence?(outcome)
      end
    end

    def silence?(outcome) = outcome.is_a?(Loss) || (outcome.is_a?(Refusal) && OUTAGES.include?(outcome.code))

    # A later attempt would have too little time, and so end in doubt.
    def last_try(start) = start + (@timeout * 0.8)
  end
end
