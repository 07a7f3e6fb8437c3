# frozen_string_literal: true

require "active_support"
require_relative "counters"

module RedisCounter
  # Counters as attributes of Active Record's models. The syncer's model is the table's name.
  #
  #   class Post < ApplicationRecord
  #     redis_counter :likes, :views
  #   end
  module Declaration
    # Declares integer columns counters. Only a new row's save writes them.
    def redis_counter(*columns)
      unless include?(Record)
        class_attribute :redis_counters, instance_accessor: false, default: []
        extend Model
        include Record
      end
      self.redis_counters |= columns.map(&:to_s)
      attr_readonly(*columns)
    end
  end

  # The class methods of a model that has counters.
  module Model
    # Gives the records' counters their values from Redis, in one round trip to each node.
    # Where Redis has no value, or is down, a record keeps its own.
    def with_live_counts(records = all)
      records = records.to_a
      cells = records.select(&:persisted?).flat_map do |record|
        record.class.redis_counters.map { |column| [record, column, record.send(:redis_counter_key, column)] }
      end
      values = Record.counters.send(:peek, cells.map(&:last))
      cells.each { |record, column, key| record.send(:show_live_count, column, values[key]) }
      records
    end
  end

  # The instance methods of a model that has counters.
  module Record
    def self.counters = RedisCounter.counters || raise(Error, "set RedisCounter.counters in an initializer")

    # Counts once the open transaction has been committed, and at once if there is none.
    # A failure is logged and not raised, as the commit cannot be undone by then.
    def incr(column, by = 1)
      is_declared = self.class.redis_counters.include?(column.to_s)
      raise ArgumentError, "#{column} is not declared with redis_counter" unless is_declared
      raise ArgumentError, "save the #{self.class} before you count it" if new_record?

      change = "#{redis_counter_key(column).inspect} #{Keys.integer(by)}"
      cell = [self.class.table_name, redis_counter_id, column]
      increment = AfterCommit.new do
        Record.counters.incr(*cell, by)
      rescue Error => e
        logger&.error("redis_counter: #{change}: #{e.class}: #{e.message}")
      end
      self.class.connection_pool.with_connection do |connection|
        connection.transaction { connection.add_transaction_record(increment) }
      end
      nil
    end

    private

    def redis_counter_id = Array(self.class.primary_key).map { |column| attribute_in_database(column) }

    def redis_counter_key(column)
      # Any other type has a scale, which the value in Redis lacks.
      type = self.class.type_for_attribute(column.to_s).type
      raise ArgumentError, "#{column} is no integer column" unless type == :integer

      Record.counters.key(self.class.table_name, redis_counter_id, column)
    end

    # As if it had been read from the row, so that the record does not count as changed.
    def show_live_count(column, value)
      @attributes.write_from_database(column, value) if value
    end
  end

  # Takes a record's place in a transaction, to learn how that ends.
  class AfterCommit
    def initialize(&action)
      @action = action
    end

    def committed!(**) = @action.call
    def rolledback!(**) = nil
    def before_committed! = nil
    def trigger_transactional_callbacks? = true
  end

  private_constant :AfterCommit
end

ActiveSupport.on_load(:active_record) { extend RedisCounter::Declaration }
