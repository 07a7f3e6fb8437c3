<?php

// Runs the calls that tests/src/harness/driver.rs sends. With APCu, each gets a new client, as a web request does.

declare(strict_types=1);

use RedisCounter\Counters;
use RedisCounter\FakeCounters;
use RedisCounter\NotCounted;
use RedisCounter\OutcomeUnknown;

ini_set('display_errors', 'stderr');
require 'vendor/autoload.php';

[, $topology, $port, $prefix] = $argv;
$server = "app:app-password@127.0.0.1:$port";
$url = $topology === 'sentinel' ? "redis+sentinel://$server/main" : "redis://$server";
$isShortLived = function_exists('apcu_enabled') && apcu_enabled() && $topology === 'one';
$counters = new FakeCounters($prefix);
$seconds = 0;

$attempt = function (array $call) use (&$counters, &$seconds, $url, $prefix, $isShortLived) {
    [$method, $args, $options] = $call;
    try {
        if ($method === 'limit' || $isShortLived) {
            $timeout = $method === 'limit' ? $args[0] : $seconds;
            $counters = new Counters($url, $prefix, timeout: $timeout);
            $seconds = $timeout;
        }
        return match ($method) {
            'limit' => null,
            'wrong_client' => new Counters([new Redis(), 'mysql://127.0.0.1'][$args[0]]),
            default => $counters->{str_replace('_', '', $method)}(...$args, ...$options),
        };
    } catch (NotCounted $error) {
        return "not counted: {$error->code()}: {$error->getMessage()}";
    } catch (OutcomeUnknown $error) {
        return "unknown: $error->token";
    } catch (TypeError | InvalidArgumentException $error) {
        return "invalid: {$error->getMessage()}";
    }
};
while ($line = fgets(STDIN)) {
    echo json_encode(array_map($attempt, json_decode($line, true))), "\n";
}
