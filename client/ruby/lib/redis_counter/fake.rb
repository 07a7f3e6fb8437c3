# frozen_string_literal: true

require_relative "counters"

module RedisCounter
  # Answers commands as the module and a syncer would, if every column were 0.
  class Memory
    attr_accessor :down
    attr_reader :deleted_rows

    def initialize
      @mutex = Mutex.new
      @down = false
      @deleted_rows = []
      @values = {}
      # The first reply to each key and token.
      @tokens = {}
    end

    def node_of(_key) = ""

    def deliver(commands, _deadline) = @mutex.synchronize { commands.map { |command| answer(command) } }

    private

    def answer(command)
      name = command.fetch(0)
      key = command.fetch(1)
      has_row = !deleted_rows.include?(key.rpartition(":").first)
      return Refusal.new("DOWN the fake is down") if down
      # An untouched counter is cold, so that a record keeps its own value.
      return [(@values[key] if has_row)] if name == "COUNTER.PEEK"
      return { "state" => "loaded", "value" => (@values.fetch(key, 0) if has_row) } if name == "COUNTER.INFO"
      return write(name == "COUNTER.SET", key, command.fetch(2).to_i, Hash[*command.drop(3)]) if has_row

      Refusal.new("NOROW there is no such row") if name == "COUNTER.SET" || command.size > 5
    end

    def write(is_set, key, amount, options)
      value = @values.fetch(key, 0)
      token = [key, options["ID"]]
      return is_set ? @tokens[token] : value if @tokens.key?(token)

      result = is_set ? amount : value + amount
      allowed = [value, options.fetch("MIN", result).to_i].min..[value, options.fetch("MAX", result).to_i].max
      return Refusal.new("BOUND the value #{value} would cross its bound") unless allowed.cover?(result)

      @values[key] = result
      @tokens[token] = value if options.key?("ID")
      is_set ? value : result
    end
  end

  # Counters with no server, for an application's unit tests. Every row exists, and every counter starts at 0.
  class FakeCounters < Counters
    def initialize(prefix = "")
      @memory = Memory.new
      super(nil, prefix)
    end

    # From now on there is no such row.
    def delete_row(model, id)
      @memory.deleted_rows << key(model, id, "any").rpartition(":").first
      nil
    end

    # Makes calls fail as they do while Redis is known to be down.
    def down=(is_down)
      @memory.down = is_down
    end

    private

    def transport_for(_redis) = @memory
  end
end
