//! The manual's Markdown as roff.

use std::mem::take;

use clap_mangen::roff::{Inline, Roff, bold, line_break, roman};
use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag, TagEnd};

/// The insides of a page's `console` blocks.
pub fn transcripts(page: &str) -> impl Iterator<Item = &str> {
    page.split("```console\n").skip(1).filter_map(|rest| Some(rest.split_once("```")?.0))
}

pub fn add_code(page: &mut Roff, code: &str) {
    page.control("PP", []).control("RS", ["4"]).control("nf", []);
    page.text([roman(code.trim_end())]).control("fi", []).control("RE", []);
}

pub fn render(page: &mut Roff, markdown: &str) {
    // The text since the last block ended, plain and with its emphasis.
    let (mut plain, mut text, mut is_strong) = (String::new(), Vec::new(), false);
    let (mut titles, mut cells) = (Vec::new(), Vec::new());
    page.control("nh", []).control("ad", ["l"]);
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        match event {
            Event::Text(words) | Event::InlineHtml(words) if !is_strong => {
                plain += &words;
                text.push(roman(&*words));
            }
            Event::Text(words) | Event::Code(words) => {
                plain += &words;
                text.push(bold(&*words));
            }
            Event::SoftBreak => text.push(roman(" ")),
            Event::Start(Tag::Strong) => is_strong = true,
            Event::End(TagEnd::Strong) => is_strong = false,
            Event::End(TagEnd::Link | TagEnd::Emphasis) => {}
            Event::End(block) => {
                let (plain, text) = (take(&mut plain), take(&mut text));
                match block {
                    TagEnd::Heading(HeadingLevel::H1) => {
                        _ = page.control("SH", [&*plain.to_uppercase()])
                    }
                    TagEnd::Heading(_) => _ = page.control("SS", [&*plain]),
                    TagEnd::Paragraph => _ = page.control("PP", []).text(text),
                    TagEnd::Item => _ = page.control("IP", [r"\(bu", "2"]).text(text),
                    TagEnd::CodeBlock => add_code(page, &plain),
                    TagEnd::TableCell => cells.push(text),
                    TagEnd::TableHead => {
                        titles = take(&mut cells);
                        if let [first, second] = &titles[..] {
                            page.control("PP", [])
                                .text([first, &[roman(" / ")][..], second, &[roman(":")]].concat());
                        }
                    }
                    TagEnd::TableRow => add_row(page, &titles, take(&mut cells)),
                    _ => {}
                }
            }
            _ => {}
        }
    }
}

/// A paragraph under its first cell, since the tables are too wide for a terminal.
fn add_row(page: &mut Roff, titles: &[Vec<Inline>], cells: Vec<Vec<Inline>>) {
    let mut cells = titles.iter().zip(cells);
    page.control("TP", []).text(cells.next().map(|(_, first)| first).unwrap_or_default());
    let mut text = Vec::new();
    for (title, cell) in cells.filter(|(_, cell)| !cell.is_empty()) {
        if !text.is_empty() {
            text.push(line_break());
        }
        if titles.len() > 2 {
            text.extend(title.iter().cloned().chain([roman(": ")]));
        }
        text.extend(cell);
    }
    page.text(text);
}
