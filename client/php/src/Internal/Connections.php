<?php

declare(strict_types=1);

namespace RedisCounter\Internal;

/** A phpredis connection to each server. None reconnects or resends by itself, or waits past a deadline. */
final class Connections
{
    /** A wait that ends this close to its deadline has timed out. */
    private const MARGIN_SECONDS = 0.005;

    /** @var array<string, \Redis> */
    private array $open = [];

    /** @param array<string, mixed> $tls */
    public function __construct(private readonly Url $url, private readonly array $tls)
    {
    }

    /**
     * Sends commands in one round trip. If one of several is refused, the others get its refusal,
     * because phpredis does not say which it was.
     *
     * @param list<list<string>> $commands
     * @return list<Outcome>
     */
    public function exchange(string $address, array $commands, float $deadline, bool $isSentinel = false): array
    {
        if (Health::now() + self::MARGIN_SECONDS >= $deadline) {
            return array_fill(0, count($commands), Outcome::loss('no time was left to ask Redis'));
        }
        $wasSent = false;
        // phpredis also warns of a failed connection, which some frameworks turn into an exception.
        set_error_handler(static fn (): bool => true, E_WARNING | E_NOTICE);
        try {
            $redis = $this->open[$address] ??= $this->connect($address, $deadline, $isSentinel);
            $wasSent = true;
            return self::run($redis, $commands, $deadline);
        } catch (\RedisException $error) {
            // An error reply starts with its code.
            $outcome = preg_match('/^[A-Z]{3,} /', $error->getMessage()) === 1
                ? Outcome::refusal($error->getMessage())
                : Outcome::loss($error->getMessage(), $wasSent, Health::now() + self::MARGIN_SECONDS >= $deadline);
        } finally {
            restore_error_handler();
        }
        // Replies may be left unread. And after READONLY, a new connection may lead to a new primary.
        if (count($commands) > 1 || !$outcome->isRefusalOf('BOUND', 'COLD', 'NOROW', 'LIMIT', 'OOM', 'MOVED', 'ASK')) {
            unset($this->open[$address]);
        }
        return array_fill(0, count($commands), $outcome);
    }

    private function connect(string $address, float $deadline, bool $isSentinel): \Redis
    {
        $colon = (int) strrpos($address, ':');
        $host = ($this->url->hasTls ? 'tls://' : '') . trim(substr($address, 0, $colon), '[]');
        $context = $this->url->hasTls ? ['stream' => $this->tls] : [];
        $redis = new \Redis();
        $left = max($deadline - Health::now(), 0.001);
        if (!$redis->connect($host, (int) substr($address, $colon + 1), $left, null, 0, $left, $context)) {
            throw new \RedisException("cannot connect to $address");
        }
        $redis->setOption(\Redis::OPT_MAX_RETRIES, 0);
        $login = $isSentinel ? $this->url->sentinelLogin : $this->url->login;
        if ($login !== []) {
            self::run($redis, [['AUTH', ...$login]], $deadline);
        }
        return $redis;
    }

    /**
     * @param list<list<string>> $commands
     * @return list<Outcome>
     */
    private static function run(\Redis $redis, #[\SensitiveParameter] array $commands, float $deadline): array
    {
        $redis->setOption(\Redis::OPT_READ_TIMEOUT, max($deadline - Health::now(), 0.001));
        $redis->clearLastError();
        if (count($commands) === 1) {
            $replies = [$redis->rawCommand($commands[0][0], ...array_slice($commands[0], 1))];
        } else {
            $redis->pipeline();
            foreach ($commands as $command) {
                $redis->rawCommand($command[0], ...array_slice($command, 1));
            }
            $replies = $redis->exec();
        }
        // phpredis gives false for nil, and for the errors that it does not throw.
        $error = $redis->getLastError();
        if ($error !== null || !is_array($replies) || count($replies) !== count($commands)) {
            throw new \RedisException($error ?? 'the connection failed');
        }
        return array_map(Outcome::reply(...), array_values($replies));
    }
}
