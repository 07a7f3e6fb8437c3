<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

/** Spells a counter's key, and refuses arguments that Redis would misread. */
final class Keys
{
    public function __construct(private readonly string $prefix)
    {
        if (strlen($prefix) > 128 || preg_match('/[{}\x00-\x1f\x7f]/', $prefix) === 1) {
            throw new \InvalidArgumentException('a prefix is up to 128 bytes, without braces or control characters');
        }
    }

    /** @param int|string|list<int|string> $id */
    public function spell(string $model, int|string|array $id, string $column): string
    {
        foreach ([$model, $column] as $name) {
            if (preg_match('/^[A-Za-z0-9_]{1,64}$/D', $name) !== 1) {
                throw new \InvalidArgumentException("invalid counter key: '$name' is not 1 to 64 of A-Z a-z 0-9 _");
            }
        }
        $parts = is_array($id) ? $id : [$id];
        $texts = [];
        foreach ($parts as $part) {
            $texts[] = self::escaped($part, count($parts) > 1 ? '\\,' : '');
        }
        $text = implode(',', $texts);
        if ($text === '' || strlen($text) > 1024 || str_contains($text, '}')) {
            throw new \InvalidArgumentException('invalid counter key: an id is 1 to 1,024 bytes, any but }');
        }
        return $this->prefix . '{' . "$model:$text" . '}:' . $column;
    }

    /** The cluster slot of a key that spell() has made: a CRC-16 of what is between its braces. */
    public static function slotOf(string $key): int
    {
        $crc = 0;
        for ($at = (int) strpos($key, '{') + 1; $key[$at] !== '}'; $at++) {
            $crc ^= ord($key[$at]) << 8;
            for ($bit = 0; $bit < 8; $bit++) {
                $crc = (($crc << 1) ^ (($crc & 0x8000) === 0 ? 0 : 0x1021)) & 0xffff;
            }
        }
        return $crc % 16384;
    }

    private static function escaped(int|string $part, string $special): string
    {
        return addcslashes((string) $part, $special);
    }
}
