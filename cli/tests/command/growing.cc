// Keeps adding to some structures, in the ways that put a new or reused block between a variable and the rest.
// It writes its id to the file `pid` once they are of some size.
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <list>
#include <map>
#include <unordered_map>
#include <vector>

template <int NAME>
struct Item {
    virtual ~Item() = default;
    Item *next = nullptr;
    long payload[12] = {};
};

Item<0> *volatile pushed;
Item<1> **volatile behind_a_header = new Item<1> *();
std::unordered_map<long, Item<2>> hashed;
std::map<long, Item<3>> sorted;
std::vector<Item<4> *> moved;
std::list<Item<5>> in_front;
std::vector<void *> evicted(50000);

template <int NAME>
static Item<NAME> *before(Item<NAME> *next) {
    auto *item = new Item<NAME>;
    item->next = next;
    return item;
}

int main() {
    for (long n = 0;; n++) {
        pushed = before<0>(pushed);
        *behind_a_header = before(*behind_a_header);
        hashed[random()], sorted[random()], in_front.emplace_front();
        moved.push_back(new Item<4>);
        if (n > 20000 && n % 64 == 0) moved.shrink_to_fit();
        void *&slot = evicted[random() % evicted.size()];
        free(slot);
        slot = calloc(1, sizeof(Item<0>));
        if (n == 20000) {
            FILE *file = fopen("pid", "w");
            fprintf(file, "%d\n", getpid());
            fclose(file);
        }
        if (n > 20000) usleep(n < 200000 ? 200 : 1000000);
    }
}
