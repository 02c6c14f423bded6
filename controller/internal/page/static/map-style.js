// How the map looks. Every state has a shape, a pattern or a word beside its colour. The legend is in index.html.
/** @import { StylesheetJson, EdgeSingular } from 'cytoscape' */

/**
 * Text keeps its size on the screen at any zoom, and shapes shrink less than the distances do.
 * @param {number} zoom
 * @returns {StylesheetJson}
 */
export function mapStyle(zoom) {
  const theme = getComputedStyle(document.documentElement);
  const colour = (/** @type {string} */ name) => theme.getPropertyValue(`--${name}`).trim();
  const px = 1 / zoom;
  const unit = Math.min(1.15, Math.max(0.3, zoom ** 0.65)) * px;
  const stroke = (/** @type {number} */ n) => Math.max(px, n * unit);
  const size = (/** @type {number} */ n) => ({ width: n * unit, height: n * unit });
  const text = {
    'font-size': 11.5 * px, 'font-family': theme.fontFamily, color: colour('text'),
    'text-background-color': colour('panel'), 'text-background-opacity': 0.88, 'text-background-padding': `${1.5 * px}px`,
  };
  const icon = (/** @type {string} */ name) => ({ ...size(Math.max(26, 17 * px / unit)), 'background-image': `page/${name}.svg`, 'background-width': '72%', 'background-height': '72%' });
  return [
    { selector: 'node', style: {
      ...text, ...size(20), 'background-color': colour('hybrid'), 'border-width': stroke(2), 'border-color': colour('hybrid'),
      'text-valign': 'bottom', 'text-margin-y': 4 * px, 'text-wrap': 'wrap', 'overlay-opacity': 0,
    } },
    { selector: 'node.legacy', style: { ...size(16), 'background-color': colour('panel'), 'border-color': colour('muted') } },
    { selector: 'node.slow', style: { 'border-style': 'double', 'border-width': 7 * unit, 'border-color': colour('warn') } },
    { selector: 'node.away', style: { ...size(22), 'background-color': colour('panel'), 'border-style': 'dashed', 'border-width': 3 * px, 'border-color': colour('bad') } },
    { selector: 'node.battery', style: icon('battery') },
    { selector: 'node.quarantined', style: icon('quarantine') },
    { selector: 'node.gateway', style: { ...size(Math.max(36, 20 * px / unit)), shape: 'diamond', 'font-weight': 'bold', 'z-index': 1, 'background-width': '50%', 'background-height': '50%' } },
    { selector: 'edge', style: {
      ...text, 'font-size': 10.5 * px, color: colour('muted'), width: stroke(1.8), 'line-color': colour('wire'), 'curve-style': 'straight',
      'overlay-opacity': 0, 'line-dash-pattern': [4 * px, 3 * px],
    } },
    { selector: 'edge.poor', style: { 'line-style': 'dashed', width: stroke(1.3) } },
    { selector: 'edge.busy', style: {
      'line-color': colour('traffic'), color: colour('text'), 'z-index': 1,
      width: (/** @type {EdgeSingular} */ edge) => (2.5 + 4.5 * edge.data('weight')) * unit,
    } },
    { selector: 'edge.weak', style: { 'line-style': 'dashed', 'line-dash-pattern': [2.5 * px, 3 * px], width: 4 * px, 'line-color': colour('warn'), color: colour('warn') } },
    { selector: 'edge.congested', style: { width: Math.max(7 * px, 10 * unit), 'line-color': colour('hot'), color: colour('hot'), 'font-weight': 'bold', 'z-index': 2 } },
    { selector: 'edge.down', style: { 'line-style': 'dashed', 'line-dash-pattern': [9 * px, 6 * px], width: 2.5 * px, 'line-color': colour('bad'), color: colour('bad') } },
    { selector: '.labelled', style: { label: 'data(label)' } },
    { selector: '.faded', style: { opacity: 0.6 } },
    { selector: '.marked', style: { 'underlay-color': colour('mark'), 'underlay-opacity': 0.3, 'underlay-padding': 7 * px, 'z-index': 3 } },
    { selector: 'node.marked', style: { 'underlay-shape': 'ellipse' } },
    { selector: 'edge.forward', style: { 'target-arrow-shape': 'triangle', 'target-arrow-color': colour('mark'), 'arrow-scale': 1.5 * Math.sqrt(px) } },
    { selector: 'edge.backward', style: { 'source-arrow-shape': 'triangle', 'source-arrow-color': colour('mark'), 'arrow-scale': 1.5 * Math.sqrt(px) } },
  ];
}
