<?php
// Runs the calls that tests/tests/it/languages.rs sends, with phpredis's default settings.

ini_set('display_errors', 'stderr');
require __DIR__ . '/../../docs/examples/Counters.php';

[, $topology, $port, $prefix] = $argv;
$counters = new Counters(function () use ($topology, $port) {
    $login = ['app', 'app-password'];
    if ($topology === 'cluster') {
        return new RedisCluster(null, ["127.0.0.1:$port"], 0, 0, false, $login);
    }
    $redis = new Redis();
    $redis->connect('127.0.0.1', (int) $port);
    $redis->auth($login);
    return $redis;
}, $prefix);

$attempt = function (array $call) use ($counters) {
    [$method, $args, $options] = $call;
    try {
        return $counters->{str_replace('_w', 'W', $method)}(...$args, ...$options);
    } catch (TypeError | RedisException | RedisClusterException $error) {
        return 'error: ' . $error->getMessage();
    }
};
while ($line = fgets(STDIN)) {
    echo json_encode(array_map($attempt, json_decode($line, true))), "\n";
}
