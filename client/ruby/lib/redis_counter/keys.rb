# frozen_string_literal: true

require "date"

module RedisCounter
  # Spells a counter's key, and refuses arguments that Redis would misread.
  module Keys
    def self.spell(prefix, model, id, column)
      [model, column].each do |name|
        next if /\A\w{1,64}\z/.match?(name.to_s)

        raise ArgumentError, "invalid counter key: #{name.inspect} is not 1 to 64 of A-Z a-z 0-9 _"
      end
      parts = [id].flatten(1).map { |part| spell_part(part) }
      parts = parts.map { |part| part.gsub(/[\\,]/) { |char| "\\#{char}" } } if parts.size > 1
      text = parts.join(",")
      if text.include?("}") || !text.bytesize.between?(1, 1024)
        raise ArgumentError, "invalid counter key: an id is 1 to 1,024 bytes, any but }"
      end

      "#{prefix.b}{#{model}:#{text}}:#{column}".force_encoding(Encoding::UTF_8)
    end

    def self.spell_part(part)
      return part.to_s.b if part.is_a?(Integer) || part.is_a?(String) || part.instance_of?(Date)

      raise ArgumentError, "invalid counter key: a #{part.class} is no id"
    end

    def self.prefix(prefix)
      return prefix if prefix.bytesize <= 128 && !/[{}[:cntrl:]]/.match?(prefix)

      raise ArgumentError, "a prefix is up to 128 bytes, without braces or control characters"
    end

    def self.token(token)
      return token if token.is_a?(String) && token.bytesize.between?(1, 128)

      raise ArgumentError, "a token is a String of 1 to 128 bytes"
    end

    def self.integer(number)
      raise ArgumentError, "#{number.inspect} is not an Integer" unless number.is_a?(Integer)

      number.to_s
    end
  end
end
