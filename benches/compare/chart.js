/**
 * A bar for each contender, as SVG that reads on a light or a dark page.
 * @param {{ name: string, ratio: number }[]} rows
 */
export function chart(rows) {
  const scale = 380 / Math.max(...rows.map(({ ratio }) => ratio));
  const bars = rows.map(({ name, ratio }, index) => {
    const [y, width] = [44 + 30 * index, Math.round(ratio * scale)];
    const fill = name.startsWith("dalp-gateway") ? "#1d4ed8" : "#94a3b8";
    return `<text x="272" y="${y + 15}" text-anchor="end">${name}</text>
<rect x="282" y="${y}" width="${width}" height="21" fill="${fill}"/>
<text x="${290 + width}" y="${y + 15}">${ratio.toFixed(2)}</text>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" width="720" height="${54 + 30 * rows.length}" font-family="sans-serif" font-size="13" fill="#0f172a">
<rect width="100%" height="100%" fill="#fff"/>
<text x="360" y="24" text-anchor="middle" font-weight="bold">Requests per CPU-second, relative to nginx</text>
${bars.join("\n")}
</svg>
`;
}
