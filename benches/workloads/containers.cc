// Fills, copies and drains the standard containers, through operator new and sized delete.
// Prints a checksum, so every correct allocator prints the same line.
#include <cstdint>
#include <cstdio>
#include <deque>
#include <list>
#include <map>
#include <memory>
#include <random>
#include <string>
#include <unordered_map>
#include <vector>

struct Document {
    std::string title;
    std::vector<std::string> words;
    std::list<int> revisions;
};

static std::shared_ptr<Document> write_document(std::minstd_rand &random) {
    auto document = std::make_shared<Document>();
    document->title = "a title too long to be inline " + std::to_string(random() % 20000);
    for (auto words = random() % 16; words > 0; words--) document->words.emplace_back(4 + random() % 60, 'w');
    document->revisions.resize(random() % 6);
    return document;
}

int main() {
    std::minstd_rand random(1);
    std::uint64_t sum = 0;
    for (int round = 0; round < 3; round++) {
        std::map<std::string, std::shared_ptr<Document>> by_title;
        std::unordered_map<std::size_t, std::vector<int>> by_number;
        std::deque<Document> recent;
        for (int i = 0; i < 50000; i++) {
            auto document = write_document(random);
            by_title[document->title] = document;
            by_number[random() % 30000].push_back(i);
            recent.push_back(*document);
            if (recent.size() > 5000) recent.pop_front();
        }
        for (const auto &entry : by_title) sum += entry.second->words.size();
        sum += by_number.size() + recent.front().revisions.size();
    }
    return std::printf("%llu\n", static_cast<unsigned long long>(sum)) < 0;
}
