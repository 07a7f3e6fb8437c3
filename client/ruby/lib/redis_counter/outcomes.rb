# frozen_string_literal: true

module RedisCounter
  # An error reply. Its text starts with its code.
  class Refusal
    attr_reader :text

    def initialize(text)
      @text = text
    end

    def code = text.partition(" ").first
  end

  # No reply came. After a time-out, Redis may yet run the command.
  class Loss
    attr_reader :text, :was_sent, :timed_out

    def initialize(text, was_sent:, timed_out:)
      @text = text
      @was_sent = was_sent
      @timed_out = timed_out
    end
  end
end
