<?php
// Each request decodes a session, changes it and stores it again.
$sessions = [];
$total = 0;
for ($request = 0; $request < 200000; $request++) {
    $key = 'user' . $request * 7919 % 20011;
    $session = isset($sessions[$key]) ? unserialize($sessions[$key]) : ['basket' => []];
    $session['basket'][] = ['item' => "item-$request", 'note' => str_repeat('n', $request % 80)];
    $total += strlen($sessions[$key] = serialize($session));
}
echo $total, "\n";
